/* The interface that a session uses, found by name, by address or by the routing table. */
#ifndef DAEMON_NET_LINK_H
#define DAEMON_NET_LINK_H

#include <net/if.h>

#include "daemon/net/address.h"

struct link {
    unsigned index;         /* 0 while there is none */
    char name[IF_NAMESIZE]; /* the last one that was found */
    bool up;
    bool loopback;
    uint32_t mtu;          /* on the way to the destination */
    struct address source; /* unspecified leaves it to the kernel */
};

/* Brings a link up to date; it starts as all zeros. `wanted` is a name, an address or NULL. A link
 * stays with its interface when the route is lost, and with its source address while that lasts,
 * since receivers know a sender by it. */
void link_update(struct link *link, const char *wanted, const struct address *to);

/* Why nothing can pass, or NULL. */
const char *link_trouble(const struct link *link, const char *wanted, char *buffer, size_t room);

/* The index of the interface that has this address, or 0. */
unsigned link_holding(const struct address *address);

enum {
    LINK_TROUBLE_SIZE = 160
};

#endif
