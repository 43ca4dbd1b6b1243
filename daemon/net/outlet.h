/*
 * The sender's socket. It follows its interface through every change, and holds what cannot be sent
 * until it can: no trouble on the network is an error here.
 */
#ifndef DAEMON_NET_OUTLET_H
#define DAEMON_NET_OUTLET_H

#include <event2/event.h>

#include "daemon/net/batch.h"
#include "daemon/net/link.h"

struct outlet_host {
    void *context;
    void (*ready)(void *context); /* the link has changed, or outlet_flush() may now succeed */
    void (*take)(void *context, const struct datagram *datagram);
};

struct outlet;

/* Logs why it returns NULL. The settings must outlive the outlet. */
struct outlet *outlet_new(struct event_base *base, const struct settings *settings,
                          const struct outlet_host *host);
void outlet_free(struct outlet *outlet);

const struct link *outlet_link(const struct outlet *outlet);
struct batch *outlet_batch(struct outlet *outlet);

/* Sends the batch. False if some of it is held, and `ready` will follow. */
bool outlet_flush(struct outlet *outlet);

#endif
