#include "daemon/status/manager.h"

#include <stdio.h>
#include <stdlib.h>

#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/writer_thread.h"

#if HAVE_SYSTEMD
#include <systemd/sd-daemon.h>
#else
#define sd_notify(unset, text) ((void)(text))
#define sd_watchdog_enabled(unset, limit) 0
#endif

#define BACKLOG_SIZE (64 * KIB)
#define CLOSING_PATIENCE SECOND

struct manager {
    struct writer_thread *writer;
    struct event *watchdog;
};

static void notify(struct span assignment)
{
    sd_notify(0, (const char *)assignment.data);
}

void manager_tell(struct manager *manager, const char *assignment)
{
    if (manager)
        writer_thread_add(manager->writer,
                          (struct span){(const uint8_t *)assignment, strlen(assignment) + 1});
}

void manager_tell_status(struct manager *manager, const char *line)
{
    char assignment[1024];
    snprintf(assignment, sizeof assignment, "STATUS=%s", line);
    manager_tell(manager, assignment);
}

static void feed(evutil_socket_t fd, short what, void *manager)
{
    (void)fd, (void)what;
    manager_tell(manager, "WATCHDOG=1");
}

static bool start_watchdog(struct manager *manager, struct event_base *base)
{
    uint64_t limit = 0;
    if (sd_watchdog_enabled(0, &limit) <= 0)
        return true;
    struct timeval period = {(time_t)(limit / 2 / SECOND), (suseconds_t)(limit / 2 % SECOND)};
    manager->watchdog = event_new(base, -1, EV_PERSIST, feed, manager);
    return manager->watchdog && event_add(manager->watchdog, &period) == 0;
}

struct manager *manager_new(struct event_base *base)
{
    if (!HAVE_SYSTEMD || !getenv("NOTIFY_SOCKET"))
        return NULL;
    struct manager *manager = calloc(1, sizeof *manager);
    if (manager)
        manager->writer = writer_thread_new("notify", BACKLOG_SIZE, notify);
    if (manager && manager->writer && start_watchdog(manager, base))
        return manager;
    log_line(SEVERITY_ERROR, "cannot start talking to the service manager");
    manager_free(manager);
    return NULL;
}

void manager_free(struct manager *manager)
{
    if (!manager)
        return;
    if (manager->writer)
        writer_thread_close(manager->writer, CLOSING_PATIENCE);
    event_free_if_any(manager->watchdog);
    free(manager);
}
