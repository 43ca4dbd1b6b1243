/*
 * The automatic rate (docs/feedback.md). It keeps a short queue at the bottleneck, as the round
 * trip shows it, and yields to loss only if yielding makes the loss go away.
 */
#ifndef PROTO_SEND_RATE_H
#define PROTO_SEND_RATE_H

#include "proto/send/path.h"

struct rate_control {
    double rate;
    double floor;
    double ceiling;
    double growth;     /* of the next step, if the way is clear */
    double bottleneck; /* the throughput when there last was a queue */
    uint64_t last_report;

    uint64_t cuts; /* for loss, so far */
    uint64_t cut_at;

    /* A step takes a round trip, and acts on the worst that any receiver has reported in it. */
    uint64_t step_began;
    uint64_t step_length;
    uint64_t step_bytes;
    uint64_t round_trip;
    double limit; /* infinite while the way is clear */
    bool hold;
};

void rate_init(struct rate_control *control, uint64_t now);
void rate_set_bounds(struct rate_control *control, uint64_t floor, uint64_t ceiling);

/* Takes a report, after path_measure(). Returns whether the receiver needs less than the floor. */
bool rate_report(struct rate_control *control, struct path *path, const struct report *report,
                 uint64_t now);

/* Falls back towards the first rate if receivers have been quiet for `patience`. */
void rate_check_silence(struct rate_control *control, uint64_t now, uint64_t patience);

/* It has not met a limit yet, or not for a while, and rises as fast as reports come. */
bool rate_is_climbing(const struct rate_control *control);

#endif
