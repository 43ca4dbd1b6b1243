/*
 * Stripes on their way from planning to the wire, in order. A stripe is begun, is given symbols of
 * some blocks, and is committed; the host fills it; and its packets leave with the blocks evenly
 * interleaved. The queue owns the buffers, and holds a reference to each object in them.
 */
#ifndef PROTO_SEND_STRIPE_QUEUE_H
#define PROTO_SEND_STRIPE_QUEUE_H

#include "proto/feedback.h"
#include "proto/send/catalog.h"

enum {
    STRIPE_MAX_PACKETS = 1024
};

/* What the next stripes are planned for. */
struct stripe_size {
    uint64_t rate;
    uint32_t
        burst; /* a block with any repair must survive the loss of so many datagrams in a row */
    uint32_t packets;
    size_t room;
};

/* Where a stripe brings the pass. */
struct pass_progress {
    struct interval begun;    /* the TOIs of the objects whose round it begins, if any */
    struct position frontier; /* once it has left */
    uint64_t bytes;           /* of files in this round, likewise */
    bool ends_turn;           /* of the interleaver */
};

/* What one packet carries: consecutive symbols of one block (RFC 6330, section 4.4.2). */
struct packet_symbols {
    const struct object *object;
    uint32_t block;
    uint32_t esi;
    uint32_t count;
    const uint8_t *symbols; /* NULL if the file has failed */
};

/* All zeros is an empty one. It is stripe_queue.c's to write. */
struct stripe_queue {
    struct deque stripes;
    struct deque spares;
    size_t bytes; /* of symbols in the committed stripes */
};

/* At the sender's end only: it leaves the references alone. */
void stripe_queue_clear(struct stripe_queue *queue);

/* Planning */

/* With room for so many bytes of symbols. Fails for want of memory. */
bool stripe_queue_begin(struct stripe_queue *queue, size_t bytes, bool urgent);

/* Adds up to `count` symbols of a block, and returns how many there was room for. `reserve` more
 * are likely to be added to later stripes. */
uint32_t stripe_queue_add(struct stripe_queue *queue, struct object *object, uint32_t block,
                          uint32_t count, uint32_t reserve);

/* Has the host make now the repair among the block's first `total` symbols, for later stripes. The
 * caller must hold the object until this one has left. */
void stripe_queue_encode_ahead(struct stripe_queue *queue, const struct object *object,
                               uint32_t block, uint32_t total);

/* Returns the stripe for the host to fill, or NULL if it has no runs. */
struct stripe *stripe_queue_commit(struct stripe_queue *queue, struct pass_progress progress);
void stripe_mark_filled(struct stripe *stripe);

/* Sending */

/* That of the first stripe if it is filled, else NULL. */
const struct pass_progress *stripe_queue_ready(const struct stripe_queue *queue);

/* From the first stripe, which is ready. False if it has no more; then drop it. */
bool stripe_queue_next(struct stripe_queue *queue, struct packet_symbols *packet);
void stripe_queue_drop(struct stripe_queue *queue, uint64_t now);

#endif
