/*
 * The automatic rate (docs/feedback.md). It keeps a short queue at the bottleneck, as the round
 * trip shows it, and yields to loss only if yielding makes the loss go away.
 */
#ifndef PROTO_SEND_RATE_H
#define PROTO_SEND_RATE_H

#include "proto/feedback.h"

/* What is known of the way to one receiver. All zeros is a new one. */
struct path {
    uint64_t round_trip;
    uint64_t queue;    /* the part of the round trip that is spent waiting */
    uint64_t least[2]; /* round trip, in this period and in the one before */
    uint64_t period_began;

    double random_loss;
    unsigned cuts; /* in a row, that have not cured the loss */
    uint64_t cut_at;
    uint32_t received; /* the report's counts when this sample of loss began */
    uint32_t lost;
    uint32_t overflowed;
};

struct rate_control {
    double rate;
    double floor;
    double ceiling;
    double growth; /* of the next step, if the way is clear */
    uint64_t last_report;

    /* A step takes a round trip, and acts on the worst that any receiver has reported in it. */
    uint64_t step_began;
    uint64_t step_length;
    uint64_t step_bytes;
    uint64_t last_queue;
    uint64_t queue;
    uint64_t round_trip;
    double allowance; /* the greatest factor that loss and backlog leave */
};

void rate_init(struct rate_control *control, uint64_t now);
void rate_set_bounds(struct rate_control *control, uint64_t floor, uint64_t ceiling);

void path_measure(struct path *path, uint64_t now, uint64_t round_trip);

/* Takes a report, after path_measure(). Returns whether the receiver wants a lower rate than the
 * floor. */
bool rate_report(struct rate_control *control, struct path *path, const struct report *report,
                 uint64_t now);

/* Falls back towards the first rate if receivers have been quiet for `patience`. */
void rate_check_silence(struct rate_control *control, uint64_t now, uint64_t patience);

/* It has not met a limit yet, or not for a while, and rises as fast as reports come. */
bool rate_is_climbing(const struct rate_control *control);

#endif
