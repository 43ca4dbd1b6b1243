/*
 * Carries a single pass through a cut of the link (docs/sending.md).
 *
 * Neighbouring blocks form a window, and take turns until each has had the symbols that random loss
 * calls for. The interleaver notes when each turn leaves, and so knows the most that one cut can
 * have taken from each block, whatever the rate did. An outage after the window's end it sends that
 * much again, as late repair. No cut can hit both. Meanwhile the next windows have the link.
 *
 * So a window costs one outage's worth of symbols more, or twice its size if it is shorter.
 */
#ifndef PROTO_SEND_INTERLEAVER_H
#define PROTO_SEND_INTERLEAVER_H

#include "proto/send/stripe_queue.h"

struct interleaver;

/* It borrows the settings. NULL for want of memory. */
struct interleaver *interleaver_new(const struct sender_config *config);

/* At the sender's end only: it leaves the references to objects alone. */
void interleaver_free(struct interleaver *interleaver);

/* Forming a window */

/* Whether it is time for another, since those before have had their turns and no repair is due. */
bool interleaver_wants_window(const struct interleaver *interleaver, uint64_t now);

/* Fails for want of memory. */
bool interleaver_open(struct interleaver *interleaver, const struct stripe_size *size);

/* For a block of this object, or with NULL of one that has yet to be chosen. */
bool interleaver_has_room(const struct interleaver *interleaver, const struct object *object);
void interleaver_add(struct interleaver *interleaver, struct object *object, uint32_t block,
                     uint32_t symbols);

/* A window begins at `start`, and may consist of objects without blocks. Without a TOI there, it is
 * dropped. */
void interleaver_close(struct interleaver *interleaver, struct position start);

/* Sending */

struct interleaved {
    uint64_t bytes; /* of files, for progress */
    bool ends_turn;
};

/* Plans late repair if any is due, and else part of a turn, into the stripe that the queue has
 * begun. */
struct interleaved interleaver_plan(struct interleaver *interleaver, struct stripe_queue *queue,
                                    uint32_t packets, uint64_t now);

/* A stripe that `ends_turn` has left. */
void interleaver_end_turn(struct interleaver *interleaver, uint64_t now);

/* When it next has something to plan, which may be past; or NEVER. */
uint64_t interleaver_deadline(const struct interleaver *interleaver);

/* The first block whose late repair is yet to be planned, or NULL if there is no window. */
const struct position *interleaver_frontier(const struct interleaver *interleaver);

#endif
