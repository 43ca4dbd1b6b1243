/* What the routing table would do with a datagram. Asking sends nothing. */
#ifndef DAEMON_NET_ROUTE_H
#define DAEMON_NET_ROUTE_H

#include "daemon/net/address.h"

struct route {
    unsigned interface;
    struct address source; /* unspecified if the host has none to offer yet */
    uint32_t mtu;          /* 0: the interface's */
};

/* `interface` restricts the choice, unless it is 0. False if there is no route. */
bool route_find(struct route *route, const struct address *to, unsigned interface);

#endif
