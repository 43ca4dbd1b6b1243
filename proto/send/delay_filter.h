/*
 * Finds the queue on the way to one receiver from the one-way delays of polls. The two clocks need
 * not agree: the queuing delay is what lies above the base delay, the least of late (RFC 6817,
 * section 2.4.2). Jitter only adds, so each sample is the least delay of several polls.
 * The struct is delay_filter.c's to write, and begins as zeros. Times are microseconds.
 */
#ifndef PROTO_SEND_DELAY_FILTER_H
#define PROTO_SEND_DELAY_FILTER_H

#include "proto/send/poller.h"

/* The base delay is the least of this period and the last, since routes change and clocks drift. */
#define BASE_DELAY_PERIOD (10 * SECOND)

struct delay_point {
    struct poll_record poll;
    double delay;
};

struct delay_filter {
    double base[2];
    struct delay_point latest[2];
    double jitter; /* how far a poll's delay is from the line through its neighbours', on average */
    uint32_t points;

    bool has_sampled;
    struct delay_point sampled; /* where the last sample ended */
    struct delay_point least;   /* of the one under way */
    uint64_t began;
    uint32_t count;
};

/* Rates are bits a second, and count what was lost on the way. */
struct delay_sample {
    uint64_t began;
    double duration;
    double queue;
    double base_fell; /* by this much, so earlier queues were longer than they seemed */
    double sent;
    double throughput; /* the rate at which that left the bottleneck */
    bool app_limited;  /* the sender had nothing to send for a part of it */
    bool held_up;      /* for that or any other reason, it has not reached its rate */
};

/* `arrival` is the poll's, by any clock that stays the same. Returns whether a sample is complete,
 * which is not before `least_duration`. */
bool delay_filter_add(struct delay_filter *filter, const struct poll_record *poll, uint64_t arrival,
                      double least_duration, struct delay_sample *sample);

/* The greater of the last two polls', unfiltered. */
double delay_filter_latest_queue(const struct delay_filter *filter);

/* A queuing delay up to this may be no more than jitter. */
double delay_filter_noise(const struct delay_filter *filter);

/* So much of the queuing delay has turned out to be the route's. */
void delay_filter_raise_base(struct delay_filter *filter, double delay);

#endif
