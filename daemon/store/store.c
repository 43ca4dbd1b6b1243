#include "daemon/store/store.h"

#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/store/file.h"
#include "daemon/store/ledger.h"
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
    char *private_folder; /* where standard output is staged */

    uint64_t keep_unfinished;
    uint64_t started;
    uint64_t next_sweep;
    bool chores_running;
    bool sweeping;
    bool hurry;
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

static const char *make_private_folder(struct store *store)
{
    const char *parent = io_temporary_directory();
    char *folder;
    if (asprintf(&folder, "%s/freshet-XXXXXX", parent) < 0)
        folder = NULL;
    if (folder && mkdtemp(folder)) {
        store->private_folder = folder;
    } else {
        io_failure(parent, "make a folder for unfinished work (set TMPDIR)");
        free(folder);
    }
    return store->private_folder;
}

static bool open_ledger(struct destination *destination, const char *directory)
{
    destination->ledger = ledger_open(&destination->staging);
    if (destination->ledger >= 0 && fsync(destination->tree.root) == 0)
        return true;
    if (errno == EPROTO)
        log_file(SEVERITY_ERROR, directory,
                 STAGING_DIRECTORY "/ledger is damaged, or from a later version of freshet");
    else
        io_failure(directory, "open " STAGING_DIRECTORY "/ledger");
    return false;
}

static bool open_destination(struct store *store, const struct settings *settings)
{
    struct destination *destination = &store->workshop.destination;
    bool to_output = store->workshop.to_output;
    const char *directory = to_output ? make_private_folder(store) : settings->directory;
    if (!directory)
        return false;
    if (!tree_open(&destination->tree, directory)) {
        io_failure(directory, "use it as the receive directory");
        return false;
    }
    if (!staging_open(&destination->staging, destination->tree.root, settings->max_staging)) {
        io_failure(directory, "keep unfinished work in its " STAGING_DIRECTORY);
        return false;
    }
    destination->tree.staging = destination->staging.fd;
    return settings->trust.count == 0 || to_output || open_ledger(destination, directory);
}

static bool start_parts(struct store *store, struct event_base *base,
                        const struct settings *settings)
{
    struct workshop *workshop = &store->workshop;
    struct publisher_config publishing = {
        .destination = &workshop->destination,
        .limits = workshop->limits,
        .to_output = workshop->to_output,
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
    workshop->destination.hook = hook_new(workshop->destination.tree.path);
    if (store->chores_timer && store->changed_event && store->disk && workshop->hasher &&
        workshop->resumer && workshop->publisher && workshop->queue && workshop->destination.hook &&
        hook_set_command(workshop->destination.hook, &settings->exec) &&
        event_add(store->chores_timer, &(struct timeval){.tv_sec = CHORES_SECONDS}) == 0)
        return true;
    io_failure(settings->directory, "start the threads that write to it");
    return false;
}

static void init_workshop(struct store *store, const struct settings *settings)
{
    struct workshop *workshop = &store->workshop;
    *workshop = (struct workshop){
        .destination.tree.root = -1,
        .destination.staging = {.fd = -1, .claims = -1, .probe = -1},
        .destination.ledger = -1,
        .destination.existing = settings->existing,
        .to_output = strcmp(settings->directory, "-") == 0,
        .limits.path = {settings->max_path_length, settings->max_path_depth},
        .limits.file_size = settings->max_file_size,
        .limits.growth = settings->max_decompressed,
        .max_block_size = settings->max_memory / 2,
        .budget.limit = settings->max_memory / 4,
        .code_lock = PTHREAD_MUTEX_INITIALIZER,
        .shelf.staging = &workshop->destination.staging,
        .shelf.budget = &workshop->budget,
        .shelf.make_room = sweep_now,
        .shelf.context = store,
        .context = store,
        .progressed = progressed,
    };
    TAILQ_INIT(&workshop->shelf.open);
    STAILQ_INIT(&workshop->resumptions);
}

struct store *store_new(struct event_base *base, const struct settings *settings,
                        void (*changed)(void *context), void *context)
{
    struct store *store = calloc(1, sizeof *store);
    if (!store) {
        io_failure(settings->directory, "start");
        return NULL;
    }
    store->changed = changed;
    store->context = context;
    store->keep_unfinished = settings->keep_unfinished;
    store->started = clock_now();
    init_workshop(store, settings);
    if (!open_destination(store, settings) || !start_parts(store, base, settings)) {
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
    for (bool busy = true; busy;) {
        busy = queue_drain(workshop->queue);
        worker_drain(workshop->resumer);
        worker_drain(workshop->hasher);
        busy |= publisher_drain(workshop->publisher);
        busy |= queue_drain(workshop->queue);
    }
}

void store_hurry(struct store *store)
{
    store->hurry = true;
}

static void remove_private_folder(const struct store *store)
{
    const struct destination *destination = &store->workshop.destination;
    unlinkat(destination->staging.fd, LOCK_NAME, 0);
    unlinkat(destination->tree.root, STAGING_DIRECTORY, AT_REMOVEDIR);
    rmdir(store->private_folder);
}

bool store_free(struct store *store)
{
    if (!store)
        return true;
    struct workshop *workshop = &store->workshop;
    store->stopped = true;
    if (workshop->files > 0)
        drain(workshop);
    publisher_free(workshop->publisher);
    worker_free(workshop->resumer);
    worker_free(workshop->hasher);
    worker_free(store->disk);
    queue_free(workshop->queue);
    coder_clear(&workshop->coder);
    bool hooks_started = hook_free(workshop->destination.hook, store->hurry);

    if (store->private_folder)
        remove_private_folder(store);
    io_close(&workshop->destination.ledger);
    staging_close(&workshop->destination.staging);
    tree_close(&workshop->destination.tree);
    clock_free_event(store->chores_timer);
    clock_free_event(store->changed_event);
    free(store->private_folder);
    free(store);
    return hooks_started;
}
