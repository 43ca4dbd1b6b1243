/*
 * Which symbols leave next: the pass of the objects with priority, urgent repair, the ordinary
 * pass, and then deferred repair. It has each of them plan stripes ahead, and has the host fill
 * those. The struct is transmit_queue.c's to write.
 */
#ifndef PROTO_SEND_TRANSMIT_QUEUE_H
#define PROTO_SEND_TRANSMIT_QUEUE_H

#include "proto/send/pass.h"
#include "proto/send/repair.h"

/* A pass, and its stripes on their way to the wire. */
struct queued_pass {
    struct pass pass;
    struct stripe_queue stripes;
    bool announced;                /* what the first of the stripes begins */
    struct pass_progress progress; /* of the last that has left */
};

struct transmit_queue {
    const struct catalog *catalog;
    const struct sender_host *host;
    struct repair *repair;

    struct queued_pass ordinary;
    struct queued_pass priority;
    struct stripe_queue repair_stripes[REPAIR_PRIORITIES];
    bool has_repaired; /* so blocks are being encoded */

    /* How far the passes have got on the wire. */
    struct position frontier;
    uint64_t current_toi; /* of their latest packet */
};

/* It borrows all three, and must not be moved. Fails for want of memory, and must be cleared even
 * then. */
bool transmit_queue_init(struct transmit_queue *queue, const struct catalog *catalog,
                         const struct sender_host *host, struct repair *repair);
void transmit_queue_clear(struct transmit_queue *queue);

/* Has the host fill stripes ahead, enough for this rate. `burst` is as in struct stripe_size. */
void transmit_queue_plan(struct transmit_queue *queue, uint64_t rate, uint32_t burst, uint64_t now);

/* When to plan again although nothing has happened, or NEVER. */
uint64_t transmit_queue_deadline(const struct transmit_queue *queue);

enum transmit_step {
    TRANSMIT_NOTHING,  /* is ready */
    TRANSMIT_PASS,     /* *packet is from the pass, and good until the next call */
    TRANSMIT_REPAIR,   /* likewise, on demand */
    TRANSMIT_ANNOUNCE, /* the objects in *begun come next */
    TRANSMIT_ADVANCED, /* a stripe has ended: plan, and call again */
};

/* A packet is taken to leave with this sequence number. */
enum transmit_step transmit_queue_next(struct transmit_queue *queue, uint64_t now,
                                       uint64_t sequence, struct packet_symbols *packet,
                                       struct interval *begun);

/* A stripe is filled, so there is a next step. */
bool transmit_queue_is_ready(const struct transmit_queue *queue);

/* The last object with priority that has had all its rounds, if that is not behind the frontier;
 * or 0. */
uint64_t transmit_queue_priority_toi(const struct transmit_queue *queue);

/* From 1; and the bytes of files that have left in it. */
uint64_t transmit_queue_round(const struct transmit_queue *queue);
uint64_t transmit_queue_bytes_done(const struct transmit_queue *queue);

/* The passes have nothing left to plan or to send. */
bool transmit_queue_pass_is_idle(const struct transmit_queue *queue);

/* There is nothing to send for now, not even repair. A pass may have more at the deadline. */
bool transmit_queue_is_idle(const struct transmit_queue *queue);

#endif
