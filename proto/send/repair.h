/*
 * What is sent on demand. A block's symbols go out in waves, each as large as the greatest need,
 * and a need that was reported before a wave had passed is counted against that wave. It holds a
 * reference to each object that is owed symbols. Without memory it ignores a need, which the
 * receiver will repeat.
 *
 * At each priority the fastest receivers that ask are served first, at a pace that they can take.
 * Slower ones get what they can of that, and then ask for the rest.
 */
#ifndef PROTO_SEND_REPAIR_H
#define PROTO_SEND_REPAIR_H

#include "proto/send/repair_pace.h"
#include "proto/send/stripe_queue.h"

/* Those who are far behind wait until the others are served. */
enum repair_priority {
    REPAIR_URGENT,
    REPAIR_DEFERRED,
    REPAIR_PRIORITIES
};

/* The receiver that states a need, and the sender's situation. */
struct repair_context {
    uint64_t receiver; /* its ID */
    bool expected;
    bool sets_pace;
    double loss; /* at the sender's rate */
    struct repair_limit limit;
    uint64_t sequence;             /* of the last datagram that it has taken into account */
    struct position missed_before; /* it was away while what lies before this was sent */
    bool alone;                    /* there is nobody whom it could hold up */
    bool link_idle;                /* so a few symbols too many cost less than another round trip */
};

struct repair;

/* It borrows the configuration. NULL for want of memory. */
struct repair *repair_new(const struct sender_config *config);

/* After every object was forgotten. */
void repair_free(struct repair *repair);

/* The object is about to leave the catalog. */
void repair_forget(struct repair *repair, const struct object *object);

/* Takes back the deferred work that is not yet planned, for the objects below this TOI. */
void repair_cancel_deferred(struct repair *repair, uint64_t end_toi);

/* Lets expected receivers have `max_repair` of every object once more. */
void repair_renew(struct repair *repair);

/* A receiver lacks so many symbols of this block. False the first time that `max_repair` leaves
 * nothing for it. */
bool repair_add(struct repair *repair, struct object *object, uint32_t block, uint32_t lacking,
                const struct repair_context *context);

bool repair_has_work(const struct repair *repair, enum repair_priority priority);

/* Plans about `packets` packets of that work into the stripe that the queue has begun. */
void repair_plan(struct repair *repair, enum repair_priority priority, struct stripe_queue *queue,
                 uint32_t packets);

/* A packet that was planned here has left, or was dropped, at this sequence number. */
void repair_sent(struct repair *repair, enum repair_priority priority,
                 const struct packet_symbols *packet, uint64_t sequence);

/* The bits a second at which that packet should have left, at most. */
double repair_latest_pace(const struct repair *repair);

#endif
