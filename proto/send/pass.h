/*
 * What is sent unasked: every object, `rounds` times. A single pass interleaves a sliding window of
 * blocks, unless all its repair is on request; a carousel visits all blocks of a file in turn.
 */
#ifndef PROTO_SEND_PASS_H
#define PROTO_SEND_PASS_H

#include "proto/send/lane.h"
#include "proto/sender.h"

struct pass {
    const struct sender_host *host;
    const struct deque *objects;
    const struct esi_order *order;
    const struct protection *protection;
    uint64_t rounds; /* 0 for ever */

    struct deque window;
    size_t turn;            /* in the window */
    uint64_t owed;          /* packets, by all the window */
    struct object *opening; /* has blocks yet to enter the window */
    uint32_t next_block;

    uint64_t fresh_toi;    /* the first that was never begun */
    uint64_t again_toi;    /* the next for a later round */
    uint64_t finished_toi; /* those below have had all their rounds */
    uint64_t round;
    uint64_t bytes; /* of files, in this round */
    bool told_of_repeats;
};

void pass_start(struct pass *pass, uint64_t first_toi);
void pass_clear(struct pass *pass);

bool pass_has_work(const struct pass *pass);

/* Plans about `packets` packets into the stripe that the lane has begun. `burst` is the run of lost
 * datagrams that a block with any repair must survive. */
struct milestone pass_plan(struct pass *pass, struct lane *lane, uint32_t packets, uint32_t burst);

#endif
