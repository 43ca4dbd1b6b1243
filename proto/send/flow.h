/*
 * The rate that one receiver allows, from its reports (docs/rate.md). It keeps a short queue at the
 * bottleneck, but takes what TCP would when others fill that queue, and stays within what loss and
 * the receiver's own host allow.
 * The struct is flow.c's to write, and begins as zeros. Rates are bits a second.
 */
#ifndef PROTO_SEND_FLOW_H
#define PROTO_SEND_FLOW_H

#include "proto/send/competition.h"
#include "proto/send/delay_filter.h"
#include "proto/send/loss_limit.h"

enum limit_cause {
    LIMIT_NONE, /* the rate is still rising to find one */
    LIMIT_QUEUE,
    LIMIT_COMPETITION,
    LIMIT_LOSS,
    LIMIT_OVERFLOW, /* loss at the end of a long queue */
    LIMIT_HOST,
};

struct flow_limit {
    double rate; /* infinite while too little is known */
    enum limit_cause cause;
};

struct flow_control {
    uint64_t round_trip; /* the latest */
    uint64_t least_round_trip;
    double smoothed_round_trip;
    double report_interval;
    uint64_t answered; /* when the latest poll that it has answered was sent */

    /* The last report with news of loss, and the poll that it answered. */
    struct poll_record counted;
    uint32_t received;
    uint32_t lost;
    uint32_t lost_in_outages;
    uint32_t overflowed;
    uint8_t backlog;
    uint8_t burst; /* the longest since */
    unsigned cuts; /* such reports in a row that have told of one */

    struct delay_filter delay;
    bool has_clock; /* the delays are by the receiver's, and not round trips */
    struct loss_limit loss;
    enum limit_cause loss_cause;
    struct competition competition;

    double bandwidth;     /* the bottleneck's, or the most that has passed without a queue */
    double gain;          /* on that, to bring the queue to its target; 0 until the first sample */
    double growth;        /* in a round trip, while there is no queue */
    double growth_before; /* the last queue */
    enum limit_cause cause;

    uint64_t lowered_at; /* earlier samples may not raise the bandwidth */
    uint64_t drained_at; /* on purpose, so earlier samples may not lower it */
    uint64_t pushed_at;  /* when the rate was last well above it */
};

/* For every report, which answers this poll; also at a fixed rate. */
void flow_measure(struct flow_control *flow, const struct poll_record *poll,
                  const struct report *report, uint64_t now);

/* After flow_measure(). The report's counts go up to the second poll. */
struct flow_limit flow_update(struct flow_control *flow, const struct poll_record *poll,
                              const struct poll_record *counted, const struct report *report,
                              uint64_t now);

/* How long it takes to learn what a change of the rate has done. */
double flow_response_time(const struct flow_control *flow);

/* The share that is lost whatever the rate is; 1 until flow_update() has had a report. */
double flow_usual_loss(const struct flow_control *flow);

/* Why a receiver allows no more; NULL for LIMIT_NONE. */
const char *limit_cause_text(enum limit_cause cause);

#endif
