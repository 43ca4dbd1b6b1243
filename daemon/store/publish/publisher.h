/*
 * The thread that takes verified entries to where they belong, in the order of their submission.
 * All that arrives while it is busy goes as one group, which shares its syncs. An entry that
 * waits for `exec` lets those pass that need not stay behind it. The calls are for the event loop.
 */
#ifndef DAEMON_STORE_PUBLISH_PUBLISHER_H
#define DAEMON_STORE_PUBLISH_PUBLISHER_H

#include <event2/event.h>

#include "daemon/store/publish/destination.h"

struct publisher;

/* It borrows all that it is given. *stop ends the wait for a slow reader of standard output. NULL
 * for want of memory or of a thread. */
struct publisher *publisher_new(struct event_base *base, struct destination *destination,
                                const struct entry_limits *limits, const atomic_bool *stop);
void publisher_free(struct publisher *publisher);

/* Copies the publication, but not what that borrows. False for want of memory. If an ordered entry
 * fails, those that were submitted behind it come back postponed, in the same pass of the loop. */
bool publisher_submit(struct publisher *publisher, const struct publication *publication,
                      publication_done *done, void *context);

/* appender_abandon(), behind the chunks that have been submitted. */
void publisher_abandon_stream(struct publisher *publisher, uint64_t tag);

/* Drops the streams that have not grown for so long, and has the destination keep house; unless
 * there is other work to do. */
void publisher_keep_house(struct publisher *publisher, uint64_t age);

/* Waits until all is done, and returns whether there was anything. */
bool publisher_drain(struct publisher *publisher);

#endif
