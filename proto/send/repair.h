/*
 * What is sent on request. A block's symbols go out in waves, each as large as the greatest need,
 * and a need that was reported before a wave had passed is counted against that wave.
 */
#ifndef PROTO_SEND_REPAIR_H
#define PROTO_SEND_REPAIR_H

#include "proto/send/lane.h"

/* Those who are far behind wait until the others are served. */
enum priority {
    PRIORITY_URGENT,
    PRIORITY_DEFERRED,
    PRIORITIES
};

struct repair {
    const struct esi_order *order;
    struct deque queues[PRIORITIES];
};

struct request {
    struct object *object;
    uint32_t block;
    uint32_t lacking;
    double loss;       /* of the receiver that asks */
    uint64_t sequence; /* of the last datagram that it has taken into account */
    bool link_idle;    /* so a few symbols too many cost less than another round trip */
};

void repair_clear(struct repair *repair);
void repair_request(struct repair *repair, enum priority priority, const struct request *request);

bool repair_has_work(const struct repair *repair, enum priority priority);

/* Plans about `packets` packets into the stripe that the lane has begun. */
void repair_plan(struct repair *repair, enum priority priority, struct lane *lane,
                 uint32_t packets);

/* A parcel that was planned here has left, or was dropped, at this sequence number. */
void repair_sent(const struct parcel *parcel, enum priority priority, uint64_t sequence);

#endif
