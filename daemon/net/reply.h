/* The way back to senders: from an ephemeral port, through the interface that each was heard on. */
#ifndef DAEMON_NET_REPLY_H
#define DAEMON_NET_REPLY_H

#include "daemon/net/udp.h"
#include "proto/bytes.h"

enum {
    REPLY_SLOTS = 256
};

struct reply {
    int v4_fd; /* opened at the first use */
    int v6_fd;
    int last_error;

    /* A cache: a sender that is pushed out comes back with its next datagram. */
    struct udp_target ways[REPLY_SLOTS];
};

#define REPLY_INITIALIZER ((struct reply){.v4_fd = -1, .v6_fd = -1})

void reply_close(struct reply *reply);

void reply_learn(struct reply *reply, const struct datagram *datagram);

/* What cannot leave at once is lost, as it might be on the way. */
void reply_send(struct reply *reply, const struct address *to, struct span datagram);

#endif
