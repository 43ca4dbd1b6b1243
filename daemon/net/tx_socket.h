/*
 * The sender's socket. It follows its interface through every change, and holds what cannot be sent
 * until it can: no trouble on the network is an error here.
 */
#ifndef DAEMON_NET_TX_SOCKET_H
#define DAEMON_NET_TX_SOCKET_H

#include <event2/event.h>

#include "daemon/net/batch.h"
#include "daemon/net/link.h"

struct tx_socket_host {
    void *context;
    void (*ready)(void *context); /* the link has changed, or tx_socket_flush() may now succeed */
    void (*take)(void *context, const struct datagram *datagram);
};

struct tx_socket;

/* Logs why it returns NULL. The settings must outlive the socket. */
struct tx_socket *tx_socket_new(struct event_base *base, const struct settings *settings,
                                const struct tx_socket_host *host);
void tx_socket_free(struct tx_socket *tx);

const struct link *tx_socket_link(const struct tx_socket *tx);
struct batch *tx_socket_batch(struct tx_socket *tx);

/* Sends the batch. False if some of it is held, and `ready` will follow. */
bool tx_socket_flush(struct tx_socket *tx);

#endif
