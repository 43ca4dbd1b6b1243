#include "daemon/store/publisher.h"

#include <stdlib.h>

#include "daemon/clock.h"
#include "daemon/store/output.h"
#include "daemon/worker.h"

enum {
    GROUP_SIZE = 4096
};

struct publisher {
    struct job job;
    struct publisher_config config;
    struct worker *worker;
    struct event *gathered; /* lets the loop finish its pass, which may bring more submissions */
    STAILQ_HEAD(, submission) waiting;
    bool busy;

    /* The thread's own while it is busy. */
    struct delivery *group[GROUP_SIZE];
    size_t count;
    struct streams streams;
    struct output output;
};

static bool is_plain(const struct delivery *delivery)
{
    return delivery->entry->kind != ENTRY_BUNDLE && delivery->entry->kind != ENTRY_CHUNK;
}

static enum outcome deliver_alone(struct publisher *publisher, const struct delivery *delivery)
{
    const struct publisher_config *config = &publisher->config;
    if (config->destination->is_output)
        return output_write(&publisher->output, &config->destination->staging, delivery);
    if (delivery->entry->kind == ENTRY_BUNDLE)
        return bundle_unpack(config->destination, &config->limits, delivery);
    return streams_append(&publisher->streams, config->destination, delivery, clock_now());
}

/* Only plain entries in a directory can share their syncs. */
static bool goes_alone(const struct publisher *publisher, const struct delivery *delivery)
{
    return publisher->config.destination->is_output || !is_plain(delivery);
}

static void run_group(struct job *job)
{
    struct publisher *publisher = (struct publisher *)job;
    const struct publisher_config *config = &publisher->config;
    uint64_t now = clock_now();
    if (publisher->count == 0 && now > config->keep_unfinished)
        streams_expire(&publisher->streams, &config->destination->staging,
                       now - config->keep_unfinished);
    if (publisher->count == 1 && goes_alone(publisher, publisher->group[0]))
        publisher->group[0]->outcome = deliver_alone(publisher, publisher->group[0]);
    else
        commit_all(config->destination, publisher->group, publisher->count);
}

static void start_group(struct publisher *publisher)
{
    publisher->count = 0;
    for (struct submission *submission; (submission = STAILQ_FIRST(&publisher->waiting));) {
        bool alone = goes_alone(publisher, &submission->delivery);
        if (alone && publisher->count > 0)
            break;
        STAILQ_REMOVE_HEAD(&publisher->waiting, link);
        publisher->group[publisher->count++] = &submission->delivery;
        if (alone || publisher->count == GROUP_SIZE)
            break;
    }
    publisher->busy = true;
    worker_submit(publisher->worker, &publisher->job);
}

static void start_if_wanted(struct publisher *publisher)
{
    if (!publisher->busy && !STAILQ_EMPTY(&publisher->waiting))
        start_group(publisher);
}

static void group_done(struct job *job)
{
    struct publisher *publisher = (struct publisher *)job;
    for (size_t i = 0; i < publisher->count; i++) {
        struct submission *submission = (struct submission *)publisher->group[i];
        submission->done(submission);
    }
    publisher->busy = false;
    start_if_wanted(publisher);
    publisher->config.progressed(publisher->config.context);
}

static void on_gathered(evutil_socket_t fd, short what, void *context)
{
    (void)fd;
    (void)what;
    start_if_wanted(context);
}

void publisher_submit(struct publisher *publisher, struct submission *submission)
{
    STAILQ_INSERT_TAIL(&publisher->waiting, submission, link);
    event_active(publisher->gathered, EV_TIMEOUT, 0);
}

void publisher_tidy(struct publisher *publisher)
{
    if (!publisher->busy)
        start_group(publisher);
}

bool publisher_drain(struct publisher *publisher)
{
    start_if_wanted(publisher);
    bool was_busy = publisher->busy;
    worker_drain(publisher->worker);
    return was_busy;
}

struct publisher *publisher_new(struct event_base *base, const struct publisher_config *config)
{
    struct publisher *publisher = calloc(1, sizeof *publisher);
    if (!publisher)
        return NULL;
    publisher->job = (struct job){.run = run_group, .done = group_done};
    publisher->config = *config;
    publisher->streams.max_size = config->limits.file_size;
    publisher->output.stop = config->stop;
    STAILQ_INIT(&publisher->waiting);
    publisher->worker = worker_new(base, "publish");
    publisher->gathered = evtimer_new(base, on_gathered, publisher);
    if (publisher->worker && publisher->gathered)
        return publisher;
    publisher_free(publisher);
    return NULL;
}

void publisher_free(struct publisher *publisher)
{
    if (!publisher)
        return;
    worker_free(publisher->worker);
    streams_expire(&publisher->streams, &publisher->config.destination->staging, UINT64_MAX);
    event_free_if_any(publisher->gathered);
    free(publisher);
}
