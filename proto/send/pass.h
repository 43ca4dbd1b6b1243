/*
 * What is sent unasked: every object of the catalog, `rounds` times. One pass has the objects with
 * priority, and another the rest. A single pass interleaves a sliding window of blocks, unless all
 * its repair is on demand, or under `outage` leaves them to the interleaver. A carousel takes all
 * blocks of a file in turn, and lets a small one rest between its rounds. Without memory it plans
 * less, and tries again later. The struct is pass.c's to write.
 */
#ifndef PROTO_SEND_PASS_H
#define PROTO_SEND_PASS_H

#include "proto/send/interleaver.h"

struct pass {
    const struct catalog *catalog;
    const struct sender_host *host;
    const struct deque *objects; /* its own, in the catalog */
    const struct pass *ordinary; /* if it has those with priority: the pass of the rest */
    uint64_t ordinary_round;     /* that one's round, when this one last began any */
    uint64_t ordinary_packets;   /* and its packets */

    uint64_t now; /* as of pass_tick() */
    uint64_t rate;

    struct interleaver *interleaver; /* or NULL; it has the blocks in place of the window */
    struct deque window;             /* the blocks under way; those of one object are neighbours */
    size_t turn;                     /* the index there of the next to be planned */
    uint64_t owed;                   /* packets, by all the window */
    struct object *opening;          /* has blocks yet to enter the window, from `next_block` on */
    uint32_t next_block;
    uint32_t last_symbols; /* that the block before that was given, */
    double last_loss;      /* for this loss */

    uint64_t fresh_toi;     /* the first that was never begun */
    uint64_t again_toi;     /* the next for a later round */
    uint64_t again_end_toi; /* that round has the objects below this */
    uint64_t finished_toi;  /* those below have had all their rounds */
    uint64_t round;         /* from 1 */
    uint64_t bytes;         /* of files, planned in this round */
    uint64_t packets;       /* planned ever */
    uint64_t round_packets; /* and in this round */
    bool told_of_repeats;
};

/* It borrows the other three. With an `ordinary` pass, it takes the objects with priority. Fails
 * for want of memory, and must be cleared even then. */
bool pass_init(struct pass *pass, const struct catalog *catalog, const struct sender_host *host,
               const struct pass *ordinary);
void pass_clear(struct pass *pass);

/* Before it is asked what is due. */
void pass_tick(struct pass *pass, uint64_t now, uint64_t rate);

/* Now, or later. */
bool pass_has_work(const struct pass *pass);

/* It has work now. A later round of the objects with priority opens that of the others; an
 * endless carousel has more of them in between. */
bool pass_is_due(const struct pass *pass);

/* When work that only has to wait will be due, if that is after the last tick; else NEVER. */
uint64_t pass_deadline(const struct pass *pass);

/* The objects that it has not begun. */
size_t pass_backlog(const struct pass *pass);

/* Plans the stripe that the queue has begun. */
struct pass_progress pass_plan(struct pass *pass, struct stripe_queue *queue,
                               const struct stripe_size *size);

/* The stripes that it has planned have left, up to the one with this progress. */
void pass_note_left(struct pass *pass, const struct pass_progress *progress, uint64_t now);

#endif
