#include "daemon/store/publish/publisher.h"

#include <assert.h>
#include <stdlib.h>
#include <sys/queue.h>

#include "daemon/clock.h"
#include "daemon/store/publish/appender.h"
#include "daemon/store/publish/unpack.h"
#include "daemon/worker.h"

#define RETRY_INTERVAL (10 * MILLISECOND) /* for entries that wait for `exec` */

struct submission {
    struct publication publication;
    publication_done *done;
    void *context;
    bool abandons_stream; /* that has the entry's tag; there is nothing to publish or hand back */
    STAILQ_ENTRY(submission) link;
};

STAILQ_HEAD(submissions, submission);

struct publisher {
    struct job job;
    struct destination *destination;
    const struct entry_limits *limits;
    const atomic_bool *stop;
    struct worker *worker;
    struct event *gathered; /* lets the loop finish its pass, which may bring more submissions */
    struct submissions waiting;
    bool busy;

    /* The thread's own while it is busy. An empty group stands for housekeeping. */
    struct publication *group[MAX_GROUP_SIZE];
    size_t count;
    size_t ready; /* the others must wait for `exec`, and go back in the queue */
    uint64_t expire_before;
    struct appender *appender;
};

/* Only the entries that go straight to their names can share a group. */
static bool goes_alone(const struct publisher *publisher, const struct entry *entry)
{
    return !destination_takes_name(publisher->destination, entry) || entry_is_sequential(entry);
}

static void publish_in_directory(struct publisher *publisher, struct publication *first)
{
    switch (first->entry.kind) {
    case ENTRY_FILE:
    case ENTRY_DIRECTORY:
    case ENTRY_LINK:
        if (!*publisher->stop)
            publisher->ready =
                destination_sort_out(publisher->destination, publisher->group, publisher->count);
        destination_commit(publisher->destination, publisher->group, publisher->ready);
        break;
    case ENTRY_BUNDLE:
        first->result = HAVE_BUNDLES
                            ? unpack_bundle(publisher->destination, publisher->limits, first)
                            : result_refusal(CAUSE_BAD_ENTRY, first->entry.path,
                                             "this freshet was built without bundles");
        break;
    case ENTRY_CHUNK:
        first->result = appender_add_chunk(publisher->appender, first);
    }
}

/* On the publishing thread. */
static void publish_group(struct job *job)
{
    struct publisher *publisher = (struct publisher *)job;
    struct publication *const *group = publisher->group;
    if (publisher->count == 0) {
        appender_expire(publisher->appender, publisher->expire_before);
        destination_keep_house(publisher->destination);
    } else if (((struct submission *)group[0])->abandons_stream) {
        appender_abandon(publisher->appender, group[0]->entry.tag);
    } else if (destination_is_output(publisher->destination)) {
        group[0]->result = appender_write_output(publisher->appender, group[0]);
    } else {
        publish_in_directory(publisher, group[0]);
    }
}

static void hand_back(struct submission *submission)
{
    if (!submission->abandons_stream)
        submission->done(submission->context, &submission->publication);
    unpack_free(submission->publication.unpacked);
    free(submission);
}

static void start_group(struct publisher *publisher)
{
    assert(!publisher->busy);
    publisher->count = 0;
    for (struct submission *submission; (submission = STAILQ_FIRST(&publisher->waiting));) {
        bool alone = goes_alone(publisher, &submission->publication.entry);
        if (alone && publisher->count > 0)
            break;
        STAILQ_REMOVE_HEAD(&publisher->waiting, link);
        if (submission->publication.needless && *submission->publication.needless) {
            submission->publication.result = RESULT_ABANDONED;
            hand_back(submission);
            continue;
        }
        publisher->group[publisher->count++] = &submission->publication;
        if (alone || publisher->count == MAX_GROUP_SIZE)
            break;
    }
    publisher->ready = publisher->count;
    publisher->busy = true;
    worker_submit(publisher->worker, &publisher->job);
}

static void start_if_wanted(struct publisher *publisher)
{
    if (!publisher->busy && !STAILQ_EMPTY(&publisher->waiting))
        start_group(publisher);
}

static void postpone_waiting(struct publisher *publisher, const struct order_guard *guard)
{
    struct submissions all = STAILQ_HEAD_INITIALIZER(all);
    STAILQ_CONCAT(&all, &publisher->waiting);
    for (struct submission *submission; (submission = STAILQ_FIRST(&all));) {
        STAILQ_REMOVE_HEAD(&all, link);
        if (order_guard_holds_back(guard, &submission->publication))
            hand_back(submission);
        else
            STAILQ_INSERT_TAIL(&publisher->waiting, submission, link);
    }
}

static void group_done(struct job *job)
{
    struct publisher *publisher = (struct publisher *)job;
    struct order_guard guard = {0};
    for (size_t i = publisher->count; i-- > publisher->ready;) {
        struct submission *submission = (struct submission *)publisher->group[i];
        STAILQ_INSERT_HEAD(&publisher->waiting, submission, link);
    }
    for (size_t i = 0; i < publisher->ready; i++) {
        order_guard_note(&guard, publisher->group[i]);
        hand_back((struct submission *)publisher->group[i]);
    }
    if (!is_ok(guard.failures[0]) || !is_ok(guard.failures[1]))
        postpone_waiting(publisher, &guard);
    publisher->busy = false;
    if (publisher->ready == 0 && publisher->count > 0 && !*publisher->stop)
        clock_wake_at(publisher->gathered, clock_now() + RETRY_INTERVAL);
    else
        start_if_wanted(publisher);
}

static void on_gathered(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    start_if_wanted(context);
}

static bool submit(struct publisher *publisher, struct submission wanted)
{
    struct submission *submission = malloc(sizeof *submission);
    if (!submission)
        return false;
    *submission = wanted;
    STAILQ_INSERT_TAIL(&publisher->waiting, submission, link);
    event_active(publisher->gathered, EV_TIMEOUT, 0);
    return true;
}

bool publisher_submit(struct publisher *publisher, const struct publication *publication,
                      publication_done *done, void *context)
{
    return submit(publisher, (struct submission){*publication, done, .context = context});
}

/* Without memory it stays until keep-unfinished. */
void publisher_abandon_stream(struct publisher *publisher, uint64_t tag)
{
    submit(publisher, (struct submission){.publication.entry = {.kind = ENTRY_CHUNK, .tag = tag},
                                          .abandons_stream = true});
}

void publisher_keep_house(struct publisher *publisher, uint64_t age)
{
    if (publisher->busy)
        return;
    uint64_t now = clock_now();
    publisher->expire_before = now - min64(now, age);
    start_group(publisher);
}

bool publisher_drain(struct publisher *publisher)
{
    start_if_wanted(publisher);
    bool was_busy = publisher->busy;
    worker_drain(publisher->worker);
    return was_busy;
}

struct publisher *publisher_new(struct event_base *base, struct destination *destination,
                                const struct entry_limits *limits, const atomic_bool *stop)
{
    struct publisher *publisher = calloc(1, sizeof *publisher);
    if (!publisher)
        return NULL;
    publisher->job = (struct job){.run = publish_group, .done = group_done};
    publisher->destination = destination;
    publisher->limits = limits;
    publisher->stop = stop;
    STAILQ_INIT(&publisher->waiting);
    publisher->appender = appender_new(destination, limits->file_size, stop);
    publisher->worker = worker_new(base, "publish");
    publisher->gathered = evtimer_new(base, on_gathered, publisher);
    if (publisher->appender && publisher->worker && publisher->gathered)
        return publisher;
    publisher_free(publisher);
    return NULL;
}

void publisher_free(struct publisher *publisher)
{
    if (!publisher)
        return;
    if (publisher->worker)
        publisher_drain(publisher);
    worker_free(publisher->worker);
    assert(STAILQ_EMPTY(&publisher->waiting));
    appender_free(publisher->appender);
    event_free_if_any(publisher->gathered);
    free(publisher);
}
