/*
 * The receiver's sockets. An address whose interface is not there yet, goes away or is made anew is
 * listened on as soon as it can be.
 */
#ifndef DAEMON_NET_LISTENER_H
#define DAEMON_NET_LISTENER_H

#include <event2/event.h>

#include "daemon/net/link.h"
#include "daemon/net/udp.h"
#include "proto/bytes.h"

#define LISTENER_BUFFER (16 * MIB)

struct listener_host {
    void *context;
    void (*take)(void *context, const struct datagram *datagram);

    /* After each read of datagrams: how many the socket had no room for, and how full it is. */
    void (*drained)(void *context, uint64_t dropped, double backlog);
};

/* One of the settings' addresses. */
struct listen_address {
    struct address address;
    struct link link;
    char trouble[LINK_TROUBLE_SIZE]; /* why nothing can arrive, or empty */
    size_t buffer_size;              /* at most LISTENER_BUFFER */
};

struct listener;

/* Logs why it returns NULL. The settings must outlive the listener. */
struct listener *listener_new(struct event_base *base, const struct settings *settings,
                              const struct listener_host *host);
void listener_free(struct listener *listener);

/* Sends from the address and port that `to` has been sending to, if it can at once. */
void listener_answer(struct listener *listener, const struct address *to, struct span datagram);

/* NULL past the last. */
const struct listen_address *listener_address(const struct listener *listener, size_t index);

#endif
