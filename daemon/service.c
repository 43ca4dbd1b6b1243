#include "daemon/service.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/random.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/status/json_report.h"
#include "daemon/status/manager.h"
#include "daemon/status/metrics.h"
#include "daemon/status/progress.h"
#include "daemon/status/server.h"
#include "daemon/status/summary.h"

static const int handled_signals[] = {SIGINT, SIGTERM, SIGHUP};

enum {
    SIGNALS = sizeof handled_signals / sizeof *handled_signals
};

struct service {
    struct invocation invocation;
    struct service_host host;
    struct event_base *base;
    struct event *signals[SIGNALS];
    struct event *watchdog;
    bool stopped;
    bool done;

    struct view view;
    struct progress *progress;
    struct server *server;
    struct metrics *metrics;
    struct json_t *report;
};

static bool load_fresh(const struct invocation *invocation, struct settings *fresh)
{
    char text[SETTINGS_ERROR_SIZE];
    if (settings_load(fresh, invocation->argc, invocation->argv, stdout, text) != SETTINGS_READY ||
        !settings_keep_fixed(fresh, invocation->settings, text)) {
        log_line(SEVERITY_ERROR, "%s", text);
        return false;
    }
    if (text[0])
        log_line(SEVERITY_WARNING, "only a restart can change %s", text);
    return true;
}

static void reload(struct service *service)
{
    manager_tell("RELOADING=1");
    struct settings fresh;
    if (load_fresh(&service->invocation, &fresh) &&
        service->host.reload(service->host.context, &fresh)) {
        log_configure(fresh.verbose, fresh.max_log_rate);
        log_line(SEVERITY_INFO, "reloaded the settings");
    } else {
        log_line(SEVERITY_ERROR, "not reloaded; the old settings stay");
    }
    settings_free(&fresh);
    manager_tell("READY=1");
}

static void on_signal(evutil_socket_t signal, short what, void *context)
{
    (void)what;
    struct service *service = context;
    if (signal == SIGHUP) {
        reload(service);
        return;
    }
    log_line(SEVERITY_INFO, "stopping on %s", signal == SIGINT ? "SIGINT" : "SIGTERM");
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
    service->progress = progress_new(service->base, &service->view);
    return service->progress != NULL;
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
    service->watchdog = manager_start_watchdog(service->base);
    progress_show(service->progress);
    manager_tell("READY=1");

    if (!service->stopped && event_base_dispatch(service->base) < 0)
        log_line(SEVERITY_ERROR, "the event loop has failed");

    /* From here on, another Ctrl-C ends the process at once. */
    event_del(service->signals[0]);
    manager_tell("STOPPING=1");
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

static void write_report(struct service *service, bool done)
{
    if (!HAVE_JSON || !service->invocation.settings->json)
        return;
    struct view nothing;
    view_init(&nothing, service->invocation.settings);
    json_report_close(service->report ? service->report : json_report_new(&nothing), done,
                      view_is_stream(&service->view) ? stderr : stdout);
}

static void finish(struct service *service, bool done)
{
    log_configure(false, 0); /* owns up to lines that were left out */
    write_report(service, done);
    if (HAVE_JSON)
        server_free(service->server);
    metrics_free(service->metrics);
    progress_free(service->progress);
    event_free_if_any(service->watchdog);
    for (size_t i = 0; i < SIGNALS; i++)
        event_free_if_any(service->signals[i]);
    if (service->base)
        event_base_free(service->base);
}

bool service_main(const struct invocation *invocation, const struct service_host *host)
{
    log_configure(invocation->settings->verbose, invocation->settings->max_log_rate);
    struct service service = {.invocation = *invocation, .host = *host};
    view_init(&service.view, invocation->settings);
    bool done = start(&service);
    if (done) {
        done = host->set_up(host->context, &service, service.base, &service.view) &&
               run_loop(&service);
        host->tear_down(host->context);
    }
    finish(&service, done);
    return done;
}

uint64_t service_random(void)
{
    uint64_t value;
    if (getrandom(&value, sizeof value, 0) == sizeof value)
        return value;
    return mix64(clock_read(CLOCK_REALTIME) ^ (uint64_t)getpid() << 40);
}
