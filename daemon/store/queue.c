#include "daemon/store/queue.h"

#include <stdlib.h>

#include "codec/pages.h"
#include "proto/base.h"

enum {
    BATCH_BYTES = 512 * 1024,
    MAX_BATCHES = 2048,
    LINGER_MICROSECONDS = 20000,
};

STAILQ_HEAD(request_list, disk_request);

struct arrival {
    struct queued_body *queued;
    struct symbol symbol;
};

struct write_batch {
    struct job job;
    struct write_queue *queue;
    SLIST_ENTRY(write_batch) link;

    struct request_list requests;
    SLIST_HEAD(, queued_body) failed;
    size_t count;
    size_t size;
    struct arrival arrivals[MAX_SYMBOLS_AT_ONCE];
    _Alignas(64) uint8_t bytes[BATCH_BYTES];
};

struct write_queue {
    struct worker *worker;
    struct queue_host host;
    struct event *timer;
    bool due; /* what is waiting should leave as soon as the thread is idle */

    SLIST_HEAD(, write_batch) idle; /* the warmest first */
    struct write_batch *filling;
    struct request_list requests; /* which will leave with `filling`, or else the next batch */
    size_t in_flight;
    size_t peak; /* of the batches in use at once, since the last trim */

    struct write_batch *batches;
    size_t touched;
    size_t limit;
};

/* On the disk thread */

static void note(struct write_batch *batch, struct queued_body *queued, enum outcome outcome)
{
    if (queued && outcome != OUTCOME_OK) {
        queued->failure = outcome;
        SLIST_INSERT_HEAD(&batch->failed, queued, failed);
    }
}

/* Of two symbols for one slot, the later stays the later. */
static int by_place(const void *one, const void *other)
{
    const struct arrival *a = one;
    const struct arrival *b = other;
    if (a->queued != b->queued)
        return (uintptr_t)a->queued < (uintptr_t)b->queued ? -1 : 1;
    if (a->symbol.place.slot != b->symbol.place.slot)
        return a->symbol.place.slot < b->symbol.place.slot ? -1 : 1;
    return (a->symbol.bytes > b->symbol.bytes) - (a->symbol.bytes < b->symbol.bytes);
}

static void write_arrivals(struct write_batch *batch, size_t at, size_t end)
{
    struct symbol symbols[MAX_SYMBOLS_AT_ONCE];
    qsort(batch->arrivals + at, end - at, sizeof *batch->arrivals, by_place);
    while (at < end) {
        struct queued_body *queued = batch->arrivals[at].queued;
        size_t count = 0;
        while (at < end && batch->arrivals[at].queued == queued)
            symbols[count++] = batch->arrivals[at++].symbol;
        if (queued->failure == OUTCOME_OK)
            note(batch, queued, body_put(&queued->body, symbols, count));
    }
}

static void run_batch(struct job *job)
{
    struct write_batch *batch = (struct write_batch *)job;
    size_t written = 0;
    struct disk_request *request;
    STAILQ_FOREACH (request, &batch->requests, link) {
        write_arrivals(batch, written, request->symbols_before);
        written = request->symbols_before;
        if (!request->queued || request->queued->failure == OUTCOME_OK)
            note(batch, request->queued, request->run(request));
    }
    write_arrivals(batch, written, batch->count);
}

/* On the event loop */

static void batch_done(struct job *job);

static void add_batch(struct write_queue *queue)
{
    struct write_batch *batch = &queue->batches[queue->touched++];
    batch->job = (struct job){.run = run_batch, .done = batch_done};
    batch->queue = queue;
    batch->count = batch->size = 0;
    SLIST_INIT(&batch->failed);
    STAILQ_INIT(&batch->requests);
    SLIST_INSERT_HEAD(&queue->idle, batch, link);
}

static bool begin_batch(struct write_queue *queue)
{
    if (queue->in_flight == queue->limit)
        return false;
    if (SLIST_EMPTY(&queue->idle))
        add_batch(queue);
    queue->filling = SLIST_FIRST(&queue->idle);
    SLIST_REMOVE_HEAD(&queue->idle, link);
    queue->filling->count = 0;
    queue->filling->size = 0;
    queue->peak = max64(queue->peak, queue->in_flight + 1);
    return true;
}

static void send_batch(struct write_queue *queue)
{
    if (!queue->filling && (STAILQ_EMPTY(&queue->requests) || !begin_batch(queue)))
        return;
    STAILQ_CONCAT(&queue->filling->requests, &queue->requests);
    worker_submit(queue->worker, &queue->filling->job);
    queue->filling = NULL;
    queue->in_flight++;
    queue->due = false;
}

/* While the thread is busy a batch may as well go on filling. Requests wait for no other work. */
static void send_if_due(struct write_queue *queue)
{
    if (queue->in_flight == 0 && (queue->due || !STAILQ_EMPTY(&queue->requests)))
        send_batch(queue);
}

static void on_timer(evutil_socket_t fd, short what, void *context)
{
    (void)fd;
    (void)what;
    struct write_queue *queue = context;
    queue->due = queue->filling != NULL;
    send_if_due(queue);
}

static void batch_done(struct job *job)
{
    struct write_batch *batch = (struct write_batch *)job;
    struct write_queue *queue = batch->queue;
    for (struct queued_body *queued; (queued = SLIST_FIRST(&batch->failed));) {
        SLIST_REMOVE_HEAD(&batch->failed, failed);
        queue->host.failed(queued);
    }
    for (struct disk_request *request; (request = STAILQ_FIRST(&batch->requests));) {
        STAILQ_REMOVE_HEAD(&batch->requests, link);
        request->done(request);
    }
    SLIST_INSERT_HEAD(&queue->idle, batch, link);
    queue->in_flight--;
    send_if_due(queue);
    queue->host.progressed(queue->host.context);
}

bool queue_symbol(struct write_queue *queue, struct queued_body *queued,
                  const struct placement *place, struct span symbol)
{
    size_t size = queued->body.entry->oti.partition.symbol_size;
    struct write_batch *batch = queue->filling;
    if (batch && (batch->count == MAX_SYMBOLS_AT_ONCE || batch->size + size > BATCH_BYTES))
        send_batch(queue);
    if (!queue->filling) {
        if (!begin_batch(queue))
            return false;
        if (STAILQ_EMPTY(&queue->requests))
            evtimer_add(queue->timer, &(struct timeval){.tv_usec = LINGER_MICROSECONDS});
    }

    batch = queue->filling;
    uint8_t *bytes = batch->bytes + batch->size;
    size_t given = min64(symbol.size, size);
    memcpy(bytes, symbol.data, given);
    memset(bytes + given, 0, size - given);
    batch->arrivals[batch->count++] = (struct arrival){queued, {*place, bytes}};
    batch->size += size;
    return true;
}

void queue_request(struct write_queue *queue, struct disk_request *request)
{
    if (STAILQ_EMPTY(&queue->requests))
        event_active(queue->timer, EV_TIMEOUT, 0);
    request->symbols_before = queue->filling ? queue->filling->count : 0;
    STAILQ_INSERT_TAIL(&queue->requests, request, link);
}

bool queue_drain(struct write_queue *queue)
{
    send_batch(queue);
    bool busy = queue->in_flight > 0;
    worker_drain(queue->worker);
    return busy;
}

double queue_backlog(const struct write_queue *queue)
{
    return (double)queue->in_flight / (double)queue->limit;
}

void queue_trim(struct write_queue *queue)
{
    if (queue->in_flight > 0 || queue->filling)
        return;
    if (queue->touched > 2 * queue->peak + 1) {
        pages_release(queue->batches, queue->limit * sizeof *queue->batches);
        SLIST_INIT(&queue->idle);
        queue->touched = 0;
    }
    queue->peak = 0;
}

struct write_queue *queue_new(struct event_base *base, struct worker *worker, uint64_t memory,
                              struct queue_host host)
{
    struct write_queue *queue = malloc(sizeof *queue);
    if (!queue)
        return NULL;
    size_t limit = clamp64(memory / sizeof(struct write_batch), 2, MAX_BATCHES);
    size_t size = limit * sizeof(struct write_batch);
    *queue = (struct write_queue){
        .worker = worker,
        .host = host,
        .timer = evtimer_new(base, on_timer, queue),
        /* The start is all that a receiver with little to do touches. */
        .batches = pages_alloc_partly_huge(size, MIB, size),
        .limit = limit,
    };
    STAILQ_INIT(&queue->requests);
    if (queue->timer && queue->batches)
        return queue;
    queue_free(queue);
    return NULL;
}

void queue_free(struct write_queue *queue)
{
    if (!queue)
        return;
    free(queue->batches);
    if (queue->timer)
        event_free(queue->timer);
    free(queue);
}
