/*
 * The way back to senders: from the socket and the address that each sent to, and through the
 * interface that it was heard on. A stateful firewall or a NAT takes nothing else for a reply.
 */
#ifndef DAEMON_NET_REPLY_H
#define DAEMON_NET_REPLY_H

#include "daemon/net/udp.h"
#include "proto/bytes.h"

enum {
    REPLY_SETS = 128,
    REPLY_WAYS = 4,
};

/* It starts as all zeros. */
struct reply {
    int last_error;

    /* A cache, with the latest first in each set. A sender that is pushed out comes back with its
     * next datagram. */
    struct way_back {
        struct udp_target target;
        const int *fd;
    } sets[REPLY_SETS][REPLY_WAYS];
};

/* `fd` is where the socket that read the datagram is kept; it may come to hold another, or -1. */
void reply_learn(struct reply *reply, const struct datagram *datagram, const int *fd);

/* `other_fd` serves if the sender's own socket is closed or forgotten, and may be -1. What cannot
 * leave at once is lost, as it might be on the way. */
void reply_send(struct reply *reply, const struct address *to, struct span datagram, int other_fd);

#endif
