/* Datagrams on their way out, handed to the kernel in as few pieces as it will take. */
#ifndef DAEMON_NET_BATCH_H
#define DAEMON_NET_BATCH_H

#include "daemon/net/udp.h"
#include "proto/bytes.h"

enum {
    BATCH_BYTES = 256 * 1024,
    BATCH_DATAGRAMS = 256,
};

/* It starts as all zeros. */
struct batch {
    bool segmenting; /* with UDP_SEGMENT; cleared when the path turns out not to take it */
    size_t count;
    size_t bytes;
    size_t sent;
    size_t bytes_sent;
    uint16_t sizes[BATCH_DATAGRAMS];
    uint8_t data[BATCH_BYTES];
};

/* Where to write a datagram of at most this size, or NULL if the batch is full. */
uint8_t *batch_room(struct batch *batch, size_t largest);
void batch_add(struct batch *batch, size_t size);

/* Returns 0 when the batch is empty, else the errno that stopped it. The rest is kept. */
int batch_send(struct batch *batch, int fd, const struct udp_target *target);

/* The next datagram to be sent, of a batch that is not empty. */
struct span batch_next(const struct batch *batch);

/* Gives up the next message. */
void batch_skip(struct batch *batch);

#endif
