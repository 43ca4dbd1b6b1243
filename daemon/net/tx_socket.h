/*
 * The sender's socket. It follows its interface through every change, and holds what cannot be sent
 * until it can. What the kernel or the network turns back is reported, and the rest goes on.
 */
#ifndef DAEMON_NET_TX_SOCKET_H
#define DAEMON_NET_TX_SOCKET_H

#include <event2/event.h>

#include "daemon/net/batch.h"
#include "daemon/net/link.h"
#include "proto/fate.h"

struct tx_socket_host {
    void *context;
    void (*ready)(void *context); /* the link has changed, or tx_socket_flush() may now succeed */
    void (*take)(void *context, const struct datagram *datagram);

    /* The start of a datagram that has not arrived; it may be empty. */
    void (*bounced)(void *context, struct span datagram, enum cause cause);
};

struct tx_socket;

/* Logs why it returns NULL. The settings must outlive the socket. */
struct tx_socket *tx_socket_new(struct event_base *base, const struct settings *settings,
                                const struct tx_socket_host *host);
void tx_socket_free(struct tx_socket *tx);

const struct address *tx_socket_destination(const struct tx_socket *tx);
const struct link *tx_socket_link(const struct tx_socket *tx);
struct batch *tx_socket_batch(struct tx_socket *tx);

/* Sends the batch. False if some of it is held, and `ready` will follow. */
bool tx_socket_flush(struct tx_socket *tx);

/* The size of the session's IP datagrams. They are fragmented if the way comes to take less. */
void tx_socket_set_mtu(struct tx_socket *tx, uint32_t mtu);

/* Since when nothing has been able to leave, or NEVER. */
uint64_t tx_socket_blocked_since(const struct tx_socket *tx);

/* Why that is; or NULL if nothing is wrong, or not for long enough to speak of. */
const char *tx_socket_trouble(const struct tx_socket *tx);

/* The kernel has passed on, or dropped, all that it was given. */
bool tx_socket_is_drained(const struct tx_socket *tx);

/* At the end: reports the errors that have come, and what is still held. */
void tx_socket_give_up(struct tx_socket *tx);

#endif
