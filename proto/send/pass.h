/*
 * What is sent unasked: every object of the catalog, `rounds` times. A single pass interleaves a
 * sliding window of blocks, unless all its repair is on demand; a carousel takes all blocks of a
 * file in turn. Without memory it plans less, and tries again later. The struct is pass.c's to
 * write.
 */
#ifndef PROTO_SEND_PASS_H
#define PROTO_SEND_PASS_H

#include "proto/send/stripe_queue.h"

struct pass {
    const struct catalog *catalog;
    const struct sender_host *host;

    struct deque window;    /* the blocks under way; those of one object are neighbours */
    size_t turn;            /* the index there of the next to be planned */
    uint64_t owed;          /* packets, by all the window */
    struct object *opening; /* has blocks yet to enter the window, from `next_block` on */
    uint32_t next_block;

    uint64_t fresh_toi;    /* the first that was never begun */
    uint64_t again_toi;    /* the next for a later round */
    uint64_t finished_toi; /* those below have had all their rounds */
    uint64_t round;        /* from 1 */
    uint64_t bytes;        /* of files, planned in this round */
    bool told_of_repeats;
};

/* It borrows the catalog and the host. */
void pass_init(struct pass *pass, const struct catalog *catalog, const struct sender_host *host);
void pass_clear(struct pass *pass);

bool pass_has_work(const struct pass *pass);

/* Plans about `packets` packets into the stripe that the queue has begun. A block with any repair
 * must survive the loss of `burst` datagrams in a row. */
struct pass_progress pass_plan(struct pass *pass, struct stripe_queue *queue, uint32_t packets,
                               uint32_t burst);

#endif
