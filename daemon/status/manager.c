#include "daemon/status/manager.h"

#include "proto/base.h"

#if HAVE_SYSTEMD
#include <systemd/sd-daemon.h>
#else
#define sd_notifyf(unset, format, text) ((void)(text))
#define sd_watchdog_enabled(unset, limit) 0
#endif

void manager_tell(const char *state)
{
    sd_notifyf(0, "%s", state);
}

void manager_tell_status(const char *line)
{
    sd_notifyf(0, "STATUS=%s", line);
}

static void feed(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what, (void)context;
    manager_tell("WATCHDOG=1");
}

struct event *manager_start_watchdog(struct event_base *base)
{
    uint64_t limit = 0;
    if (sd_watchdog_enabled(0, &limit) <= 0)
        return NULL;
    struct timeval period = {(time_t)(limit / 2 / SECOND), (suseconds_t)(limit / 2 % SECOND)};
    struct event *timer = event_new(base, -1, EV_PERSIST, feed, NULL);
    if (timer)
        event_add(timer, &period);
    return timer;
}
