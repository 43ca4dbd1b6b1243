/*
 * The socket for one address that a receiver listens on.
 *
 * Waking costs more than reading does. So under steady traffic a tap leaves the event loop's poll
 * set and empties its socket on a timer, as seldom as the buffer allows.
 */
#ifndef DAEMON_NET_TAP_H
#define DAEMON_NET_TAP_H

#include <event2/event.h>

#include "daemon/net/inbox.h"

#define TAP_BUFFER (16 * MIB)

struct tap_host {
    struct event_base *base;
    struct inbox *inbox;

    /* After each run of datagrams: how many the socket has dropped since, and how full it is. */
    void (*drained)(void *context, uint64_t dropped, double backlog);
    void *context;
};

struct tap;

/* A group is joined on the interface, for the source alone unless that is unspecified. NULL, with
 * errno, on failure. The host must outlive the tap. */
struct tap *tap_new(const struct tap_host *host, const struct address *address, unsigned interface,
                    const struct address *source);
void tap_free(struct tap *tap);

/* At most TAP_BUFFER. */
size_t tap_buffer_size(const struct tap *tap);

#endif
