#include "daemon/net/link_watch.h"

#include <errno.h>
#include <linux/rtnetlink.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/log.h"

#define SETTLING_TIME (10 * MILLISECOND)

struct link_watch {
    int fd;
    struct event *readable;
    struct event *settled;
    uint64_t removed; /* a bit for each index, modulo 64 */
    void (*changed)(void *context);
    void *context;
};

/* A notification comes in a datagram of its own, so its start is all that needs reading. */
static void on_readable(evutil_socket_t fd, short what, void *context)
{
    (void)what;
    struct link_watch *watch = context;
    struct {
        struct nlmsghdr header;
        struct ifinfomsg link;
    } message = {0};
    if (recv(fd, &message, sizeof message, 0) < 0 && errno == ENOBUFS)
        watch->removed = UINT64_MAX;
    else if (message.header.nlmsg_type == RTM_DELLINK)
        watch->removed |= UINT64_C(1) << (unsigned)message.link.ifi_index % 64;
    if (!evtimer_pending(watch->settled, NULL))
        clock_wake_at(watch->settled, clock_now() + SETTLING_TIME);
}

static void on_settled(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct link_watch *watch = context;
    watch->changed(watch->context);
    watch->removed = 0;
}

static bool subscribe(struct link_watch *watch, struct event_base *base)
{
    struct sockaddr_nl groups = {
        .nl_family = AF_NETLINK,
        .nl_groups = RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR | RTMGRP_IPV4_ROUTE |
                     RTMGRP_IPV6_ROUTE,
    };
    watch->fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_ROUTE);
    if (watch->fd < 0 || bind(watch->fd, (struct sockaddr *)&groups, sizeof groups) < 0)
        return false;
    watch->readable = event_new(base, watch->fd, EV_READ | EV_PERSIST, on_readable, watch);
    watch->settled = evtimer_new(base, on_settled, watch);
    return watch->readable && watch->settled && event_add(watch->readable, NULL) == 0;
}

struct link_watch *link_watch_new(struct event_base *base, void (*changed)(void *context),
                                  void *context)
{
    struct link_watch *watch = malloc(sizeof *watch);
    if (watch) {
        *watch = (struct link_watch){.changed = changed, .context = context};
        if (subscribe(watch, base))
            return watch;
    }
    log_line(SEVERITY_WARNING, "cannot follow changes to the interfaces: %s", strerror(errno));
    link_watch_free(watch);
    return NULL;
}

bool link_watch_saw_removal(const struct link_watch *watch, unsigned index)
{
    return index && watch->removed >> index % 64 & 1;
}

void link_watch_free(struct link_watch *watch)
{
    if (!watch)
        return;
    event_free_if_any(watch->readable);
    event_free_if_any(watch->settled);
    if (watch->fd >= 0)
        close(watch->fd);
    free(watch);
}
