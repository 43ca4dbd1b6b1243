/* The kernel's routes and interfaces, by rtnetlink(7). */
#ifndef DAEMON_NET_NETLINK_H
#define DAEMON_NET_NETLINK_H

#include <event2/event.h>
#include <stdbool.h>

#include "daemon/net/address.h"

/* What the routing table would do with a datagram. Asking sends nothing. */
struct route {
    unsigned interface;
    struct address source; /* unspecified if the host has none to offer yet */
    uint32_t mtu;          /* 0: the interface's */
};

/* `interface` restricts the choice, unless it is 0. False if there is no route. */
bool route_find(struct route *route, const struct address *to, unsigned interface);

/* Tells when interfaces, addresses or routes have changed, without polling. */
struct link_watch;

/* A burst of changes makes one call. Logs why it returns NULL; the caller can do without. */
struct link_watch *link_watch_new(struct event_base *base, void (*changed)(void *context),
                                  void *context);
void link_watch_free(struct link_watch *watch);

/* During that call: whether this interface may have been deleted, and so have lost its groups, even
 * if one with its index is there now. */
bool link_watch_saw_removal(const struct link_watch *watch, unsigned index);

#endif
