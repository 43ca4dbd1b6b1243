/* Standard input, divided into chunks that wait in memory until they are released. */
#ifndef DAEMON_SUPPLY_SCAN_CHUNKER_H
#define DAEMON_SUPPLY_SCAN_CHUNKER_H

#include "proto/entry.h"

struct input_chunk {
    struct entry entry; /* without a path */
    uint8_t *bytes;     /* lent until chunker_release() */
    int error;          /* an errno value; the chunk is then empty, and the last */
};

struct chunker;

/* Logs why it returns NULL. */
struct chunker *chunker_new(int fd);

/* After every chunk was released. */
void chunker_free(struct chunker *chunker);

/* Waits for input. From one thread, and only while there is room. */
struct input_chunk chunker_next(struct chunker *chunker);

/* The rest is for any thread. */

/* Whether another chunk may be read before one is released. */
bool chunker_has_room(struct chunker *chunker);
void chunker_release(struct chunker *chunker, uint8_t *bytes);

/* Makes chunker_next() fail with ECANCELED, at once and for good. */
void chunker_cancel(struct chunker *chunker);

#endif
