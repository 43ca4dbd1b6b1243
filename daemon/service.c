#include "daemon/service.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/random.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/stall_guard.h"
#include "daemon/status/json_report.h"
#include "daemon/status/manager.h"
#include "daemon/status/metrics.h"
#include "daemon/status/progress.h"
#include "daemon/status/server.h"
#include "daemon/status/summary.h"

/* For a reader of the report that has stopped reading, once we have been told to stop. */
#define SHORT_PATIENCE (2 * SECOND)

static const int handled_signals[] = {SIGINT, SIGTERM, SIGHUP};

enum {
    SIGNALS = sizeof handled_signals / sizeof *handled_signals
};

struct service {
    struct invocation invocation;
    struct service_host host;
    struct event_base *base;
    struct event *signals[SIGNALS];
    struct stall_guard *guard;
    struct reloader *reloader;
    struct manager *manager;
    bool stopped;
    bool was_signalled;
    bool done;

    struct view view;
    struct progress *progress;
    struct server *server;
    struct metrics *metrics;
    struct json_t *report;
};

static void on_reloaded(void *context, const struct settings *fresh, struct keys *keys)
{
    struct service *service = context;
    if (fresh) {
        service->host.reload(service->host.context, fresh, keys);
        log_configure(fresh->verbose, fresh->max_log_rate);
        log_line(SEVERITY_INFO, "reloaded the settings");
    } else {
        log_line(SEVERITY_ERROR, "not reloaded; the old settings stay");
    }
    manager_tell(service->manager, "READY=1");
}

static void on_signal(evutil_socket_t signal, short what, void *context)
{
    (void)what;
    struct service *service = context;
    if (signal == SIGHUP) {
        manager_tell(service->manager, "RELOADING=1");
        reloader_start(service->reloader);
        if (HAVE_JSON)
            server_check(service->server);
        return;
    }
    log_line(SEVERITY_INFO, "stopping on %s", signal == SIGINT ? "SIGINT" : "SIGTERM");
    service->was_signalled = true;
    service_stop(service, view_is_endless(&service->view));
}

static bool make_loop(struct service *service)
{
    /* A cached time would make every timer late by the length of the callback that sets it. */
    struct event_config *config = event_config_new();
    if (!config)
        return false;
    event_config_set_flag(config, EVENT_BASE_FLAG_PRECISE_TIMER | EVENT_BASE_FLAG_NO_CACHE_TIME |
                                      EVENT_BASE_FLAG_NOLOCK);
    service->base = event_base_new_with_config(config);
    event_config_free(config);
    if (!service->base)
        return false;

    for (size_t i = 0; i < SIGNALS; i++) {
        service->signals[i] = evsignal_new(service->base, handled_signals[i], on_signal, service);
        if (!service->signals[i] || event_add(service->signals[i], NULL) < 0)
            return false;
    }
    service->guard = stall_guard_new();
    service->reloader = reloader_new(service->base, &service->invocation, on_reloaded, service);
    service->manager = manager_new(service->base);
    service->progress = progress_new(service->base, &service->view, service->manager);
    return service->guard && service->reloader && service->progress;
}

static bool start(struct service *service)
{
    const struct settings *settings = service->invocation.settings;
    if (!make_loop(service)) {
        log_line(SEVERITY_ERROR, "cannot set up the event loop");
        return false;
    }
    if (settings->metrics.any.sa_family == AF_UNSPEC)
        return true;
    service->metrics = metrics_new(service->base, &service->view);
    return service->metrics != NULL;
}

static void sum_up(struct service *service, bool done)
{
    const struct settings *settings = service->invocation.settings;
    log_footer("");
    log_configure(settings->verbose, 0);
    summary_log(&service->view, done);
    log_configure(settings->verbose, settings->max_log_rate);
    if (HAVE_JSON && settings->json)
        service->report = json_report_new(&service->view);
}

static bool run_loop(struct service *service)
{
    if (HAVE_JSON)
        service->server = server_new(service->base, &service->view);
    progress_show(service->progress);
    manager_tell(service->manager, "READY=1");

    stall_guard_enter(service->guard, service->base);
    if (!service->stopped && event_base_dispatch(service->base) < 0)
        log_line(SEVERITY_ERROR, "the event loop has failed");
    stall_guard_leave(service->guard);

    /* From here on, another Ctrl-C ends the process at once. */
    event_del(service->signals[0]);
    manager_tell(service->manager, "STOPPING=1");
    service->host.conclude(service->host.context);
    bool done =
        service->done && (view_is_endless(&service->view) || view_is_flawless(&service->view));
    sum_up(service, done);
    return done;
}

void service_stop(struct service *service, bool done)
{
    if (service->stopped)
        return;
    service->stopped = true;
    service->done = done;
    event_base_loopbreak(service->base);
}

void service_note_activity(struct service *service)
{
    progress_note_activity(service->progress);
}

/* A pipe that polls as writable takes PIPE_BUF bytes without blocking. */
static bool write_within(int fd, const char *text, uint64_t patience)
{
    int milliseconds = (int)min64(divide_up(patience, MILLISECOND), INT_MAX);
    for (size_t left = strlen(text), size; left; text += size, left -= size) {
        size = min64(left, PIPE_BUF);
        if (poll(&(struct pollfd){.fd = fd, .events = POLLOUT}, 1, milliseconds) == 0) {
            errno = ETIMEDOUT;
            return false;
        }
        if (!io_write_stream(fd, text, size))
            return false;
    }
    return true;
}

/* A stream has standard output to itself, so there the report follows the log. */
static bool write_report(struct service *service, bool done)
{
    const struct settings *settings = service->invocation.settings;
    if (!HAVE_JSON || !settings->json)
        return true;
    struct view nothing;
    view_init(&nothing, settings);
    char *text =
        json_report_close(service->report ? service->report : json_report_new(&nothing), done);
    uint64_t patience =
        service->was_signalled ? SHORT_PATIENCE : max64(settings->timeout, SHORT_PATIENCE);
    bool written = true;
    if (!view_is_stream(&nothing))
        written = text && write_within(STDOUT_FILENO, text, patience);
    else if (text && log_close())
        write_within(STDERR_FILENO, text, patience);
    if (!written)
        log_line(SEVERITY_ERROR, "cannot write to standard output: %s", strerror(errno));
    free(text);
    return written;
}

/* After this, a signal ends the process at once. */
static void finish(struct service *service)
{
    log_configure(false, 0); /* owns up to lines that were left out */
    if (HAVE_JSON)
        server_free(service->server);
    metrics_free(service->metrics);
    progress_free(service->progress);
    reloader_free(service->reloader);
    manager_free(service->manager);
    stall_guard_free(service->guard);
    for (size_t i = 0; i < SIGNALS; i++)
        event_free_if_any(service->signals[i]);
    if (service->base)
        event_base_free(service->base);
}

bool service_main(const struct invocation *invocation, const struct service_host *host)
{
    log_open();
    log_configure(invocation->settings->verbose, invocation->settings->max_log_rate);
    struct service service = {.invocation = *invocation, .host = *host};
    view_init(&service.view, invocation->settings);
    bool done = start(&service);
    if (done) {
        done = host->set_up(host->context, &service, service.base, &service.view) &&
               run_loop(&service);
        host->tear_down(host->context);
    }
    finish(&service);
    return write_report(&service, done) && done;
}

uint64_t service_random(void)
{
    uint64_t value;
    if (getrandom(&value, sizeof value, 0) == sizeof value)
        return value;
    return mix64(clock_read(CLOCK_REALTIME) ^ (uint64_t)getpid() << 40);
}
