/* Standard input, cut into chunks that wait in memory until they are retired. */
#ifndef DAEMON_SUPPLY_CHUNKER_H
#define DAEMON_SUPPLY_CHUNKER_H

#include "daemon/supply/source.h"

struct chunker;

/* Logs why it returns NULL. */
struct chunker *chunker_new(int fd);

/* After every chunk was released. */
void chunker_free(struct chunker *chunker);

/* Whether another chunk may be read before one is released. From any thread, like the next two. */
bool chunker_has_room(struct chunker *chunker);
void chunker_release(struct chunker *chunker, struct source *chunk);

/* Makes chunker_next() fail with ECANCELED, now and from now on. */
void chunker_cancel(struct chunker *chunker);

/* Waits for input. The last chunk ends the stream, or has an error and no bytes. */
struct source *chunker_next(struct chunker *chunker);

#endif
