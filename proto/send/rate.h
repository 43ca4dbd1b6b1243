/*
 * The automatic rate (docs/feedback.md). It keeps a short queue at the bottleneck, as the round
 * trip shows it, and yields to loss only if yielding makes the loss go away. Rates are bits a
 * second. Both structs are rate.c's to write, and hold no memory.
 */
#ifndef PROTO_SEND_RATE_H
#define PROTO_SEND_RATE_H

#include "proto/send/poller.h"

/* What reports tell of the flow to one receiver. All zeros is a new one. */
struct flow_estimate {
    struct poll_record poll; /* that the latest report answered */
    uint64_t round_trip;
    uint64_t queue;    /* the part of the round trip that is spent waiting */
    uint64_t least[2]; /* round trip, in this period and in the one before */
    uint64_t period_began;

    /* What passed the bottleneck between two polls, whether or not it was lost; and the time and
     * the sender's count of bytes from which the next is measured. */
    double throughput;
    uint64_t mark_time;
    uint64_t mark_bytes;

    /* The loss that has nothing to do with our rate, as decaying sums of datagrams. */
    double random_lost;
    double random_total;

    /* The sample of loss under way: the poll and the report's counts when it began. */
    struct poll_record sample_poll;
    uint32_t received;
    uint32_t lost;
    uint32_t overflowed;

    bool unusual_loss;         /* in the last sample */
    uint64_t decreases_before; /* the control's count when that began */
};

struct rate_control {
    double rate;
    double floor;
    double ceiling;
    double growth;     /* of the next step, if the way is clear */
    double bottleneck; /* the throughput when there last was a queue */
    uint64_t last_report;

    uint64_t decreases; /* for loss, so far */
    uint64_t decreased_at;

    /* A step takes a round trip, and acts on the worst that any receiver has reported in it. */
    uint64_t step_began;
    uint64_t step_length;
    uint64_t step_bytes; /* sent in it */
    uint64_t round_trip;
    double limit; /* infinite while the way is clear */
    bool hold;    /* the rate must not rise */
};

/* For every report, which answers this poll; also at a fixed rate. */
void flow_measure(struct flow_estimate *flow, const struct poll_record *poll,
                  const struct report *report, uint64_t now);

void rate_init(struct rate_control *control, uint64_t now);
void rate_set_bounds(struct rate_control *control, uint64_t floor, uint64_t ceiling);
void rate_count_sent(struct rate_control *control, size_t bytes);

/* Takes a report, after flow_measure(). Returns whether the receiver needs less than the floor. */
bool rate_report(struct rate_control *control, struct flow_estimate *flow,
                 const struct report *report, uint64_t now);

/* Falls back towards the first rate if receivers have been quiet for a step and `timeout`. */
void rate_check_silence(struct rate_control *control, uint64_t now, uint64_t timeout);

/* It has not met a limit yet, or not for a while, and rises as fast as reports come. */
bool rate_is_climbing(const struct rate_control *control);

/* How far a count in a report has risen. They wrap around, and may start again. */
static inline uint32_t counter_growth(uint32_t count, uint32_t before)
{
    return serial_after(count, before) ? count - before : 0;
}

#endif
