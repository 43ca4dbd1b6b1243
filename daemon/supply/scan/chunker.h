/* Standard input, divided into chunks that wait in memory or in the spool until they are released.
 */
#ifndef DAEMON_SUPPLY_SCAN_CHUNKER_H
#define DAEMON_SUPPLY_SCAN_CHUNKER_H

#include "daemon/supply/pack/content.h"
#include "proto/entry.h"

struct input_chunk {
    struct entry entry;     /* without a path */
    struct content content; /* until chunker_release(); an extent of the spool is the caller's */
    int error;              /* an errno value; the chunk is then empty, and the last */
};

struct chunker;

/* Logs why it returns NULL. With a spool, which must outlive it, chunks go there once many wait. */
struct chunker *chunker_new(int fd, struct spool *spool);

/* After every chunk was released. */
void chunker_free(struct chunker *chunker);

/* Waits for input. From one thread, and only while there is room. */
struct input_chunk chunker_next(struct chunker *chunker);

/* The rest is for any thread. */

/* Whether another chunk may be read before one is released. */
bool chunker_has_room(struct chunker *chunker);
void chunker_release(struct chunker *chunker, const struct content *content);

/* Makes chunker_next() fail with ECANCELED, at once and for good. */
void chunker_cancel(struct chunker *chunker);

#endif
