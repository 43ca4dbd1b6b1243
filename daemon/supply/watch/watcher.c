#include "daemon/supply/watch/watcher.h"

#include <stdlib.h>

#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/supply/util/memory.h"
#include "daemon/supply/util/threads.h"
#include "daemon/supply/watch/holds.h"
#include "daemon/supply/watch/watch.h"

/* After a scan, events gather so long. Each write to a watched file is one. */
#define REST (10 * MILLISECOND)

/* A scan takes a fraction of a second, unless a file system hangs. */
#define PATIENCE (30 * SECOND)

/* What the next scan is to take in. */
struct requests {
    struct roots *roots;  /* or NULL */
    struct deque retries; /* of local_file */
    bool resumes;
};

struct watcher {
    struct job job;
    struct watcher_host host;
    struct worker *worker;

    /* The job's, while it runs. */
    struct watch *watch;
    struct requests taken;
    size_t room[2];
    struct watch_result result;
    struct held_files fresh_held;

    struct requests requests;
    struct held_files held;
    bool has_begun;
    bool is_scanning;
    bool is_recalled; /* since this scan began */
    bool is_stopped;
    bool is_stuck; /* on a file system that hangs, so the job keeps its data */

    struct event *due;
    struct event *rested;
    struct event *readable;
    struct event *overdue;
};

static void requests_clear(struct requests *requests)
{
    roots_free(requests->roots);
    deque_clear(&requests->retries, local_file_free);
    *requests = (struct requests){0};
}

static void run_scan(struct job *job)
{
    struct watcher *watcher = (struct watcher *)job;
    struct requests *taken = &watcher->taken;
    if (taken->roots && roots_resolve(taken->roots)) {
        watch_set_roots(watcher->watch, taken->roots);
        taken->roots = NULL;
    } else if (taken->roots) {
        log_line(SEVERITY_WARNING, "the paths that are watched stay as they were");
    }
    for (size_t i = 0; i < taken->retries.count; i++)
        watch_retry(watcher->watch, deque_at(&taken->retries, i));
    if (taken->resumes)
        watch_resume(watcher->watch);
    requests_clear(taken);

    watcher->result = watch_scan(watcher->watch, watcher->room);
    watch_list_held(watcher->watch, &watcher->fresh_held);
}

static void after_scan(struct job *job)
{
    struct watcher *watcher = (struct watcher *)job;
    watcher->is_scanning = false;
    held_files_clear(&watcher->held);
    watcher->held = watcher->fresh_held;
    watcher->fresh_held = (struct held_files){0};

    struct deque *files = &watcher->result.files;
    for (size_t i = 0; i < files->count; i++) {
        struct local_file *file = deque_at(files, i);
        if (watcher->is_recalled && !file->error)
            watcher_retry(watcher, file);
        else
            watcher->host.found(watcher->host.context, file);
    }
    deque_clear(files, NULL);
    event_del(watcher->overdue);
    clock_wake_at(watcher->due, watcher->result.due);
    clock_wake_at(watcher->rested, clock_now() + REST);
    watcher->host.scanned(watcher->host.context);
}

static void cancel_events(struct watcher *watcher)
{
    event_del(watcher->due);
    event_del(watcher->rested);
    event_del(watcher->readable);
    event_del(watcher->overdue);
}

static void start_scan(struct watcher *watcher)
{
    cancel_events(watcher);
    clock_wake_at(watcher->overdue, clock_now() + PATIENCE);
    watcher->taken = watcher->requests;
    watcher->requests = (struct requests){0};
    for (int priority = 0; priority < 2; priority++)
        watcher->room[priority] = watcher->host.room(watcher->host.context, priority);
    watcher->has_begun = watcher->is_scanning = true;
    watcher->is_recalled = false;
    watcher->job = (struct job){.run = run_scan, .done = after_scan};
    worker_submit(watcher->worker, &watcher->job);
}

static void on_due(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    start_scan(context);
}

static void on_rested(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    event_add(((struct watcher *)context)->readable, NULL);
}

static void on_overdue(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what, (void)context;
    log_line(SEVERITY_WARNING,
             "a watched file system has not answered for %d s; no new file can "
             "be found until it does",
             (int)(PATIENCE / SECOND));
}

static bool has_found_room(const struct watcher *watcher, bool has_priority)
{
    return watcher->result.wants_room[has_priority] &&
           watcher->host.room(watcher->host.context, has_priority);
}

void watcher_pump(struct watcher *watcher)
{
    const struct requests *requests = &watcher->requests;
    if (watcher->is_scanning || watcher->is_stopped)
        return;
    if (!watcher->has_begun || requests->roots || requests->retries.count || requests->resumes ||
        has_found_room(watcher, false) || has_found_room(watcher, true))
        event_active(watcher->due, EV_TIMEOUT, 0);
}

void watcher_retry(struct watcher *watcher, struct local_file *file)
{
    must_push(&watcher->requests.retries, file);
}

void watcher_resume(struct watcher *watcher)
{
    watcher->requests.resumes = true;
}

void watcher_reload(struct watcher *watcher, const struct settings *settings)
{
    roots_free(watcher->requests.roots);
    watcher->requests.roots = roots_new(settings);
}

void watcher_recall(struct watcher *watcher)
{
    watcher->is_recalled = true;
}

const struct held_files *watcher_held(const struct watcher *watcher)
{
    return &watcher->held;
}

struct watcher *watcher_new(struct event_base *base, const struct settings *settings,
                            const struct watcher_host *host)
{
    struct roots *roots = roots_new(settings);
    struct watch *watch = roots_resolve(roots) ? watch_new(settings, roots, WATCH_WINDOW) : NULL;
    if (!watch) {
        roots_free(roots);
        return NULL;
    }
    struct watcher *watcher = must_allocate(sizeof *watcher);
    watcher->host = *host;
    watcher->watch = watch;
    watcher->worker = must_start_worker(base, "watch");
    watcher->due = must_have(evtimer_new(base, on_due, watcher));
    watcher->rested = must_have(evtimer_new(base, on_rested, watcher));
    watcher->readable =
        must_have(event_new(base, watch_descriptor(watch), EV_READ, on_due, watcher));
    watcher->overdue = must_have(evtimer_new(base, on_overdue, watcher));
    return watcher;
}

void watcher_stop(struct watcher *watcher)
{
    if (watcher->is_stopped)
        return;
    watcher->is_stopped = true;
    cancel_events(watcher);
    watcher->is_stuck = !worker_abandon(watcher->worker);
}

void watcher_free(struct watcher *watcher)
{
    if (!watcher)
        return;
    watcher_stop(watcher);
    event_free(watcher->due);
    event_free(watcher->rested);
    event_free(watcher->readable);
    event_free(watcher->overdue);
    requests_clear(&watcher->requests);
    held_files_clear(&watcher->held);
    if (watcher->is_stuck)
        return;
    requests_clear(&watcher->taken);
    deque_clear(&watcher->result.files, local_file_free);
    held_files_clear(&watcher->fresh_held);
    watch_free(watcher->watch);
    free(watcher);
}
