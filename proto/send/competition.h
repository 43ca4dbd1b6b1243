/*
 * Tells whether a loss-based flow, such as TCP, fills the queue on the way to one receiver, and
 * finds our fair rate beside it. Such a flow shows in two ways: the queue does not drain although
 * we yield, or it overflows although we do not push. We then compete as it does, and so can no
 * longer tell; after a while we yield again, to see if it is still there.
 * The struct is competition.c's to write, and begins as zeros. Rates are bits a second.
 */
#ifndef PROTO_SEND_COMPETITION_H
#define PROTO_SEND_COMPETITION_H

#include "proto/send/delay_filter.h"
#include "proto/send/loss_limit.h"

/* Of datagrams, and decaying. */
struct loss_count {
    double lost;
    double total;
};

struct competition {
    uint64_t until; /* or 0 if we do not compete */
    uint64_t ended_at;

    /* The congestion window grows with time and falls with loss, as TCP's. */
    double window;     /* bits in flight */
    double round_trip; /* with the queue */
    double throughput;
    double age;        /* for how long it has grown */
    double peak_queue; /* in that time */
    uint64_t fell_at;
    double most_at_overflow; /* throughput, in this term */

    /* Since when the queue has been too long, or 0; and how things were before that. */
    uint64_t long_since;
    double bandwidth_before;
    double noise_before;
    struct delay_sample drained; /* the last with which it has shrunk */
    struct delay_sample moved;   /* the last with which it has changed either way */

    bool is_ours;     /* we were pushing when it grew */
    uint64_t long_at; /* when a poll last met one */

    struct loss_count at_short_queue;
    struct loss_count at_long_queue;
};

/* What a flow knows of its path. Times are microseconds. */
struct path_estimate {
    double bandwidth;
    double round_trip; /* without the queue */
    double response;   /* how long it takes to learn what a change of the rate has done */
    double target;     /* for our own queue */
    double noise;      /* in a queuing delay */
    bool was_climbing; /* when the queue showed, so it may be jitter that rises with the rate */
    bool is_pushing;   /* we may have overrun the bottleneck ourselves */
};

enum delay_verdict {
    DELAY_QUEUE,
    DELAY_IN_DOUBT, /* it is too steady for a queue, and a lower rate would settle it */
    DELAY_ROUTE,    /* it has not answered to our rate, so `bandwidth_before` still holds */
};

enum delay_verdict competition_take_delay(struct competition *competition,
                                          const struct delay_sample *sample,
                                          const struct path_estimate *path, uint64_t now);

/* The datagrams met this queuing delay. With `is_excess`, more were lost than the link loses. */
void competition_take_loss(struct competition *competition, const struct loss_sample *sample,
                           double queue, bool is_excess, const struct path_estimate *path,
                           uint64_t now);

/* Something else limits the rate. */
void competition_forget(struct competition *competition);

/* 0 while we do not compete. */
double competition_rate(const struct competition *competition);

#endif
