/*
 * A packer on a thread of its own, which makes the next list of entries while the last is sent. The
 * lists keep the order of the files. Every call here is made on the event loop, and none waits.
 */
#ifndef DAEMON_SUPPLY_PACK_LANE_H
#define DAEMON_SUPPLY_PACK_LANE_H

#include <event2/event.h>

#include "daemon/supply/pack/packer.h"

/* One of them, which is borrowed; or neither, if all files are pushed. */
struct lane_source {
    struct walk *walk;
    struct chunker *chunker;
};

struct lane;

/* Takes over the packer. `packed` is called when a list is ready. */
struct lane *lane_new(struct event_base *base, struct packer *packer, struct lane_source source,
                      void (*packed)(void *context), void *context);

/* Takes over the file. For a walk it is a stub, of a file that is to be looked at again. */
void lane_push(struct lane *lane, struct local_file *file);

/* How many more files are worth pushing now. */
size_t lane_room(const struct lane *lane);

/* Begins the next list, if the last was taken and there is anything to pack. It is cheap. */
void lane_pump(struct lane *lane);

/* Of packed_entry, and perhaps empty; NULL if no list is ready. Taking makes it the caller's. */
const struct deque *lane_peek(const struct lane *lane);
struct deque lane_take(struct lane *lane);

/* Nothing more will come, unless it is pushed. */
bool lane_is_empty(const struct lane *lane);

/* Waits for the list that is being made. */
void lane_drain(struct lane *lane);

/* After the last list was taken. */
void lane_free(struct lane *lane);

#endif
