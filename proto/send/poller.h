/*
 * When to poll, and how many receivers may answer. They take turns, so the reports in a second are
 * bounded whatever the size of the group. The struct is poller.c's to write, and holds no memory.
 */
#ifndef PROTO_SEND_POLLER_H
#define PROTO_SEND_POLLER_H

#include "proto/feedback.h"

enum {
    POLL_HISTORY = 4096 /* a report about an older poll is stale */
};

/* The sender's state when a poll left. */
struct poll_record {
    uint64_t time;
    uint64_t bytes;
    uint64_t sequence;
    uint64_t idle;    /* as pacer_idle_time() */
    double rate;      /* that was set */
    uint64_t fell_at; /* when that was last lowered by much */
    uint32_t turns;
    uint32_t limiter; /* as in the poll */
};

/* Bits a second between two polls, while there was something to send. */
double poll_rate_since(const struct poll_record *poll, const struct poll_record *earlier);

struct poller {
    uint64_t due; /* of the next poll */
    uint64_t last_sent;
    uint64_t interval;
    uint32_t number; /* of the next */
    uint32_t turns;  /* a receiver may answer one poll in so many */

    /* A guess at the number of receivers, for as long as they are not known. It is corrected by the
     * reports that were invited, and those that were heard, since a moment. */
    double guess;
    uint64_t counted_since;
    uint64_t invited;
    uint64_t heard;

    uint8_t acks[POLL_MAX_ACKS * POLL_ACK_SIZE];
    size_t ack_count;
    size_t max_acks;

    struct poll_record history[POLL_HISTORY];
};

struct poll_conditions {
    uint64_t rate;
    uint64_t datagram_size;
    uint64_t receivers; /* known or expected, and not yet done */
    uint64_t timeout;
    bool steering; /* reports set the rate */
    bool eager;    /* and it is climbing, so every one counts */
    bool dormant;  /* nothing is being sent, and nothing is unconfirmed */
};

/* `room` is what a datagram has for a poll. */
void poller_init(struct poller *poller, uint64_t now, bool crowd_known, size_t room);

void poller_acknowledge(struct poller *poller, const struct report *report);

/* Something has happened that receivers should react to soon. */
void poller_hurry(struct poller *poller);

/* Fills in the poll's timing and acknowledgements, which last until the next report. */
void poller_issue(struct poller *poller, struct poll *poll, const struct poll_record *record,
                  const struct poll_conditions *conditions);

/* NULL if there has been no such poll, or not lately. */
const struct poll_record *poller_recall(const struct poller *poller, uint32_t number);

/* The time in which every receiver has a turn. */
uint64_t poller_cycle(const struct poller *poller);

/* Some receivers may not have had their first turn yet. */
bool poller_is_probing(const struct poller *poller);

#endif
