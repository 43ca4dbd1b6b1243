#include "daemon/store/store.h"

#include <malloc.h>
#include <stdlib.h>
#include <time.h>

#include "daemon/clock.h"
#include "daemon/store/file.h"
#include "daemon/store/sweep.h"
#include "proto/base.h"

#define CHORES_SECONDS 2
#define MAX_SWEEP_INTERVAL (3600 * SECOND)

struct store {
    struct job chores; /* on the disk thread */
    struct workshop workshop;
    struct worker *disk;
    struct event *chores_timer;
    struct event *changed_event;
    void (*changed)(void *context);
    void *context;

    uint64_t keep_unfinished;
    uint64_t started;
    uint64_t next_sweep;
    bool chores_running;
    bool sweeping;
    atomic_bool stopped;
};

/* Chores */

static void sweep_now(void *context)
{
    struct store *store = context;
    struct sweep_clock clock = {
        .now = time(NULL),
        .uptime = (int64_t)((clock_now() - store->started) / SECOND),
        .keep = (int64_t)(store->keep_unfinished / SECOND),
    };
    sweep(&store->workshop.destination.staging, clock);
}

static void run_chores(struct job *job)
{
    struct store *store = (struct store *)job;
    struct destination *destination = &store->workshop.destination;
    staging_revive(&destination->staging, destination->tree.root);
    if (store->sweeping)
        sweep_now(store);
    if (coder_trim(&store->workshop.coder))
        malloc_trim(0);
}

static void chores_done(struct job *job)
{
    ((struct store *)job)->chores_running = false;
}

static void start_chores(struct store *store)
{
    queue_trim(store->workshop.queue);
    if (store->chores_running)
        return;
    uint64_t now = clock_now();
    store->sweeping = now >= store->next_sweep;
    if (store->sweeping) {
        store->next_sweep = now + min64(store->keep_unfinished / 4, MAX_SWEEP_INTERVAL);
        publisher_tidy(store->workshop.publisher);
    }
    store->chores_running = true;
    store->chores = (struct job){.run = run_chores, .done = chores_done};
    worker_submit(store->disk, &store->chores);
}

static void on_chores_timer(evutil_socket_t fd, short what, void *context)
{
    (void)fd;
    (void)what;
    start_chores(context);
}

/* Many answers in one pass of the loop are told of once. */
static void progressed(void *context)
{
    struct store *store = context;
    event_active(store->changed_event, EV_TIMEOUT, 0);
}

static void on_changed(evutil_socket_t fd, short what, void *context)
{
    (void)fd;
    (void)what;
    struct store *store = context;
    if (!store->stopped)
        store->changed(store->context);
}

/* Starting */

static bool start_parts(struct store *store, struct event_base *base,
                        const struct settings *settings)
{
    struct workshop *workshop = &store->workshop;
    struct publisher_config publishing = {
        .destination = &workshop->destination,
        .limits = workshop->limits,
        .keep_unfinished = settings->keep_unfinished,
        .stop = &store->stopped,
        .context = store,
        .progressed = progressed,
    };
    store->chores_timer = event_new(base, -1, EV_PERSIST, on_chores_timer, store);
    store->changed_event = evtimer_new(base, on_changed, store);
    store->disk = worker_new(base, "disk");
    workshop->hasher = worker_new(base, "hash");
    workshop->resumer = worker_new(base, "resume");
    workshop->publisher = publisher_new(base, &publishing);
    workshop->queue = queue_new(base, store->disk, settings->max_memory / 4,
                                (struct queue_host){store, file_body_failed, progressed});
    if (store->chores_timer && store->changed_event && store->disk && workshop->hasher &&
        workshop->resumer && workshop->publisher && workshop->queue &&
        event_add(store->chores_timer, &(struct timeval){.tv_sec = CHORES_SECONDS}) == 0)
        return true;
    outcome_failure(settings->directory, "start the threads that write to it");
    return false;
}

static void init_workshop(struct store *store, const struct settings *settings)
{
    struct workshop *workshop = &store->workshop;
    *workshop = (struct workshop){
        .limits.path = {settings->max_path_length, settings->max_path_depth},
        .limits.file_size = settings->max_file_size,
        .limits.growth = settings->max_decompressed,
        .max_block_size = settings->max_memory / 2,
        .budget.limit = settings->max_memory / 4,
        .shelf.staging = &workshop->destination.staging,
        .shelf.budget = &workshop->budget,
        .shelf.make_room = sweep_now,
        .shelf.context = store,
        .context = store,
        .progressed = progressed,
    };
    TAILQ_INIT(&workshop->shelf.open);
    LIST_INIT(&workshop->files);
    STAILQ_INIT(&workshop->resumptions);
}

struct store *store_new(struct event_base *base, const struct settings *settings,
                        void (*changed)(void *context), void *context)
{
    struct store *store = calloc(1, sizeof *store);
    if (!store) {
        outcome_failure(settings->directory, "start");
        return NULL;
    }
    store->changed = changed;
    store->context = context;
    store->keep_unfinished = settings->keep_unfinished;
    store->started = clock_now();
    init_workshop(store, settings);
    if (!destination_open(&store->workshop.destination, settings) ||
        !start_parts(store, base, settings)) {
        store_free(store);
        return NULL;
    }
    start_chores(store);
    return store;
}

/* Running */

struct storage store_storage(struct store *store)
{
    return file_storage(&store->workshop);
}

double store_backlog(const struct store *store)
{
    return queue_backlog(store->workshop.queue);
}

bool store_awaits_hook(const struct store *store)
{
    return hook_is_busy(store->workshop.destination.hook);
}

void store_reload(struct store *store, const struct settings *settings)
{
    store->workshop.destination.existing = settings->existing;
    if (!hook_set_command(store->workshop.destination.hook, &settings->exec))
        log_line(SEVERITY_ERROR, "out of memory: \"exec\" stays as it was");
}

/* Stopping */

/* Work only moves forward through the threads, except that each may queue a file's closing. */
static void drain(struct workshop *workshop)
{
    for (bool busy = !LIST_EMPTY(&workshop->files); busy;) {
        busy = queue_drain(workshop->queue);
        worker_drain(workshop->resumer);
        worker_drain(workshop->hasher);
        busy |= publisher_drain(workshop->publisher);
        busy |= queue_drain(workshop->queue);
    }
}

void store_stop(struct store *store)
{
    store->stopped = true;
    file_silence_all(&store->workshop);
    drain(&store->workshop);
}

bool store_free(struct store *store)
{
    if (!store)
        return true;
    struct workshop *workshop = &store->workshop;
    store_stop(store);
    publisher_free(workshop->publisher);
    worker_free(workshop->resumer);
    worker_free(workshop->hasher);
    worker_free(store->disk);
    queue_free(workshop->queue);
    coder_clear(&workshop->coder);
    bool all_started = destination_close(&workshop->destination);
    event_free_if_any(store->chores_timer);
    event_free_if_any(store->changed_event);
    free(store);
    return all_started;
}
