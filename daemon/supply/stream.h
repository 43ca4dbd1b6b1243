/* Standard input, cut into chunks that wait in memory until they are retired. */
#ifndef DAEMON_SUPPLY_STREAM_H
#define DAEMON_SUPPLY_STREAM_H

#include "daemon/supply/source.h"

struct stream;

/* Logs why it returns NULL. */
struct stream *stream_new(int fd);

/* After every chunk was released. */
void stream_free(struct stream *stream);

/* Whether another chunk may be read before one is released. From any thread, like the next two. */
bool stream_has_room(struct stream *stream);
void stream_release(struct stream *stream, struct source *chunk);

/* Makes stream_next() fail with ECANCELED, now and from now on. */
void stream_cancel(struct stream *stream);

/* Waits for input. The last chunk ends the stream, or has an error and no bytes. */
struct source *stream_next(struct stream *stream);

#endif
