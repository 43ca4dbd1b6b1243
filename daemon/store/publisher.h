/*
 * The thread that takes verified entries to where they belong, in the order of their submission.
 * All that arrives while it is busy goes as one group.
 */
#ifndef DAEMON_STORE_PUBLISHER_H
#define DAEMON_STORE_PUBLISHER_H

#include <event2/event.h>
#include <sys/queue.h>

#include "daemon/store/bundle.h"

struct submission {
    struct delivery delivery;
    void *context;
    void (*done)(struct submission *submission); /* on the event loop */
    STAILQ_ENTRY(submission) link;
};

struct publisher_config {
    struct destination *destination;
    struct bundle_limits limits;
    uint64_t keep_unfinished;
    const atomic_bool *stop;

    void *context;
    void (*progressed)(void *context);
};

struct publisher;

struct publisher *publisher_new(struct event_base *base, const struct publisher_config *config);
void publisher_free(struct publisher *publisher);

void publisher_submit(struct publisher *publisher, struct submission *submission);

/* Drops the streams that were abandoned too long ago. */
void publisher_tidy(struct publisher *publisher);

/* Waits until all is done, and returns whether there was anything. */
bool publisher_drain(struct publisher *publisher);

#endif
