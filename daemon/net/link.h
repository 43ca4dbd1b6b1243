/* The interface that a session uses, and what the kernel tells of its routes and its changes. */
#ifndef DAEMON_NET_LINK_H
#define DAEMON_NET_LINK_H

#include <event2/event.h>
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

/* Routes and changes, by rtnetlink(7) */

/* What the routing table would do with a datagram. Asking sends nothing. */
struct route {
    unsigned interface;
    struct address source; /* unspecified if the host has none to offer yet */
    uint32_t mtu;          /* 0: the interface's */
    bool broadcast;
};

/* `interface` restricts the choice, unless it is 0. False if there is no route. */
bool route_find(struct route *route, const struct address *to, unsigned interface);

/* Whether the address is 255.255.255.255, or that of all hosts on one of this host's networks. */
bool route_is_broadcast(const struct address *to);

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
