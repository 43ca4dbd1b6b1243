/*
 * Writes verified content after what came before it: anything to standard output, or a stream's
 * chunks to a staged file that is committed with the last of them. Either way, a chunk that does
 * not continue its stream is refused.
 *
 * All calls are for the publishing thread, or for any other while that is idle.
 */
#ifndef DAEMON_STORE_PUBLISH_APPENDER_H
#define DAEMON_STORE_PUBLISH_APPENDER_H

#include "daemon/store/publish/destination.h"

struct appender;

/* It borrows the destination and *stop, which ends the wait for a slow reader. `max_size` bounds
 * each staged stream. NULL for want of memory. */
struct appender *appender_new(struct destination *destination, uint64_t max_size,
                              const atomic_bool *stop);
void appender_free(struct appender *appender);

/* IN_PLACE for a directory, and KEPT for a link. A file or a block device is synced at the end of
 * each file or stream. After a failure, all that follows is refused.
 */
struct result appender_write_output(struct appender *appender,
                                    const struct publication *publication);

struct result appender_add_chunk(struct appender *appender, const struct publication *chunk);

/* What is staged of it may give way like any abandoned work, until another chunk comes. */
void appender_abandon(struct appender *appender, uint64_t tag);

/* Drops the staged streams that have not grown since then, by clock_now(). */
void appender_expire(struct appender *appender, uint64_t since);

#endif
