#include "daemon/store/staging/write_queue.h"

#include <assert.h>
#include <stdlib.h>

#include "codec/pages.h"
#include "daemon/clock.h"

enum {
    BATCH_BYTES = 512 * 1024,
    MAX_BATCHES = 2048,
    LINGER_MICROSECONDS = 20000,
};

STAILQ_HEAD(disk_requests, disk_request);

struct queued_symbol {
    struct write_target *target;
    struct slot_symbol symbol;
};

struct write_batch {
    struct job job;
    struct write_queue *queue;
    SLIST_ENTRY(write_batch) link;

    struct disk_requests requests;
    SLIST_HEAD(, write_target) failed;
    size_t count;
    size_t size;
    struct queued_symbol symbols[MAX_SYMBOLS_AT_ONCE];
    _Alignas(64) uint8_t bytes[BATCH_BYTES];
};

struct write_queue {
    struct worker *disk;
    struct event *written;
    struct event *timer;
    bool due; /* what is waiting should leave as soon as the thread is idle */

    SLIST_HEAD(, write_batch) idle; /* the warmest first */
    struct write_batch *filling;
    struct disk_requests requests; /* which will leave with `filling`, or else the next batch */
    size_t in_flight;
    size_t peak; /* of the batches in use at once, since the last trim */

    struct write_batch *batches; /* `limit` of them, of which the first `touched` are resident */
    size_t touched;
    size_t limit;
};

/* On the disk thread */

static void note_result(struct write_batch *batch, struct write_target *target,
                        struct result result)
{
    if (target && !is_ok(result)) {
        target->failure = result;
        SLIST_INSERT_HEAD(&batch->failed, target, link);
    }
}

/* Of two symbols for one slot, the later stays the later. */
static int by_target_and_slot(const void *one, const void *other)
{
    const struct queued_symbol *a = one;
    const struct queued_symbol *b = other;
    if (a->target != b->target)
        return (uintptr_t)a->target < (uintptr_t)b->target ? -1 : 1;
    if (a->symbol.placement.slot != b->symbol.placement.slot)
        return a->symbol.placement.slot < b->symbol.placement.slot ? -1 : 1;
    return (a->symbol.bytes > b->symbol.bytes) - (a->symbol.bytes < b->symbol.bytes);
}

static void write_symbols_between(struct write_batch *batch, size_t at, size_t end)
{
    struct slot_symbol sorted[MAX_SYMBOLS_AT_ONCE];
    qsort(batch->symbols + at, end - at, sizeof *batch->symbols, by_target_and_slot);
    while (at < end) {
        struct write_target *target = batch->symbols[at].target;
        size_t count = 0;
        while (at < end && batch->symbols[at].target == target)
            sorted[count++] = batch->symbols[at++].symbol;
        if (is_ok(target->failure))
            note_result(batch, target, slots_put(target->slots, sorted, count));
    }
}

static void perform_batch(struct job *job)
{
    struct write_batch *batch = (struct write_batch *)job;
    size_t written = 0;
    struct disk_request *request;
    STAILQ_FOREACH (request, &batch->requests, link) {
        write_symbols_between(batch, written, request->symbols_before);
        written = request->symbols_before;
        if (!request->target || is_ok(request->target->failure))
            note_result(batch, request->target, request->perform(request));
    }
    write_symbols_between(batch, written, batch->count);
}

/* On the event loop */

static void batch_done(struct job *job);

static bool begin_batch(struct write_queue *queue)
{
    assert(!queue->filling);
    if (queue->in_flight == queue->limit)
        return false;
    struct write_batch *batch = SLIST_FIRST(&queue->idle);
    if (batch)
        SLIST_REMOVE_HEAD(&queue->idle, link);
    else
        batch = &queue->batches[queue->touched++];
    assert(queue->touched <= queue->limit);

    /* Field by field, since the buffers must not be touched before they are needed. */
    batch->job = (struct job){.run = perform_batch, .done = batch_done};
    batch->queue = queue;
    batch->count = batch->size = 0;
    SLIST_INIT(&batch->failed);
    STAILQ_INIT(&batch->requests);
    queue->filling = batch;
    queue->peak = max64(queue->peak, queue->in_flight + 1);
    return true;
}

static void send_batch(struct write_queue *queue)
{
    if (!queue->filling && (STAILQ_EMPTY(&queue->requests) || !begin_batch(queue)))
        return;
    STAILQ_CONCAT(&queue->filling->requests, &queue->requests);
    worker_submit(queue->disk, &queue->filling->job);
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
    (void)fd, (void)what;
    struct write_queue *queue = context;
    queue->due = queue->filling != NULL;
    send_if_due(queue);
}

static void batch_done(struct job *job)
{
    struct write_batch *batch = (struct write_batch *)job;
    struct write_queue *queue = batch->queue;
    for (struct write_target *target; (target = SLIST_FIRST(&batch->failed));) {
        SLIST_REMOVE_HEAD(&batch->failed, link);
        target->failed(target, target->failure);
    }
    for (struct disk_request *request; (request = STAILQ_FIRST(&batch->requests));) {
        STAILQ_REMOVE_HEAD(&batch->requests, link);
        request->done(request);
    }
    SLIST_INSERT_HEAD(&queue->idle, batch, link);
    queue->in_flight--;
    send_if_due(queue);
    event_active(queue->written, EV_TIMEOUT, 0);
}

bool write_queue_symbol(struct write_queue *queue, struct write_target *target,
                        const struct placement *placement, struct span symbol)
{
    size_t size = target->symbol_size;
    assert(size > 0 && size <= BATCH_BYTES);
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
    batch->symbols[batch->count++] = (struct queued_symbol){target, {*placement, bytes}};
    batch->size += size;
    return true;
}

void write_queue_request(struct write_queue *queue, struct disk_request *request)
{
    if (STAILQ_EMPTY(&queue->requests))
        event_active(queue->timer, EV_TIMEOUT, 0);
    request->symbols_before = queue->filling ? queue->filling->count : 0;
    STAILQ_INSERT_TAIL(&queue->requests, request, link);
}

bool write_queue_drain(struct write_queue *queue)
{
    send_batch(queue);
    bool busy = queue->in_flight > 0;
    worker_drain(queue->disk);
    return busy;
}

double write_queue_backlog(const struct write_queue *queue)
{
    return (double)queue->in_flight / (double)queue->limit;
}

void write_queue_trim(struct write_queue *queue)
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

struct write_queue *write_queue_new(struct event_base *base, struct worker *disk, uint64_t memory,
                                    struct event *written)
{
    struct write_queue *queue = malloc(sizeof *queue);
    if (!queue)
        return NULL;
    *queue = (struct write_queue){
        .disk = disk, .written = written, .timer = evtimer_new(base, on_timer, queue)};

    /* The kernel refuses more than the host has, and max-memory may be meant for larger hosts. The
     * start is all that a receiver with little to do touches. */
    size_t limit = clamp64(memory / sizeof(struct write_batch), 2, MAX_BATCHES);
    for (; !queue->batches && limit >= 2; limit /= 2) {
        size_t size = limit * sizeof(struct write_batch);
        queue->batches = pages_alloc_partly_huge(size, MIB, size);
        queue->limit = limit;
    }
    STAILQ_INIT(&queue->requests);
    if (queue->timer && queue->batches)
        return queue;
    write_queue_free(queue);
    return NULL;
}

void write_queue_free(struct write_queue *queue)
{
    if (!queue)
        return;
    assert(queue->in_flight == 0 && STAILQ_EMPTY(&queue->requests));
    free(queue->batches);
    event_free_if_any(queue->timer);
    free(queue);
}
