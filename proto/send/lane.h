/*
 * A queue of stripes between planning and the wire. A stripe is planned as strands, each a stretch
 * of one block; the host fills it; and its packets leave with the strands evenly interleaved.
 */
#ifndef PROTO_SEND_LANE_H
#define PROTO_SEND_LANE_H

#include "proto/feedback.h"
#include "proto/send/object.h"
#include "proto/stripe.h"

enum {
    LANE_MAX_PACKETS = 1024, /* in a stripe */
};

/* What has been achieved once a stripe begins to leave, and once it has left. */
struct milestone {
    struct interval begun;
    struct position frontier;
    uint64_t bytes;
};

/* Symbols for one packet. */
struct parcel {
    struct object *object;
    uint32_t block;
    uint32_t esi;
    uint32_t count;
    const uint8_t *symbols; /* NULL if the file has failed */
};

struct lane {
    struct deque queue;
    struct deque spare;
    struct lane_stripe *draft;
    size_t bytes; /* in the queue */
    bool urgent;
};

void lane_clear(struct lane *lane);

/* Planning. Beginning fails for want of memory. */

bool lane_begin(struct lane *lane, size_t bytes);

/* Adds up to `count` symbols of a block, and returns how many there was room for. */
uint32_t lane_add(struct lane *lane, const struct esi_order *order, struct object *object,
                  uint32_t block, uint32_t count, uint32_t reserve);

/* Returns the stripe for the host to fill, or NULL if it has no symbols. */
struct stripe *lane_commit(struct lane *lane, const struct milestone *milestone);
void lane_filled(struct stripe *stripe);

/* Sending */

/* That of the first stripe if it is filled, else NULL. */
struct milestone *lane_ready(const struct lane *lane);

/* From the first stripe, which is ready. False if it has no more; then drop it. */
bool lane_next(struct lane *lane, struct parcel *parcel);
void lane_drop(struct lane *lane);

#endif
