/*
 * The automatic rate (docs/rate.md): the least that any receiver allows. That one is the current
 * limiting receiver (RFC 4654, section 2.2). Rates are bits a second. The struct is rate.c's to
 * write, and holds no memory.
 */
#ifndef PROTO_SEND_RATE_H
#define PROTO_SEND_RATE_H

#include "proto/send/flow.h"

enum {
    RATE_LIMITS = 8 /* the lowest are remembered, to follow when the limiting one rises or leaves */
};

struct rate_limit {
    uint64_t receiver;
    struct flow_limit allowed;
    uint64_t expiry;
};

struct rate_control {
    double rate;
    double floor;
    double ceiling;
    uint64_t last_report;
    uint64_t fell_at;                      /* when the rate was last lowered by much */
    struct rate_limit limits[RATE_LIMITS]; /* the lowest first */
    size_t count;
};

void rate_init(struct rate_control *control, uint64_t now);
void rate_set_bounds(struct rate_control *control, uint64_t floor, uint64_t ceiling);

/* `response` is as flow_response_time(). In a crowd the rate rises slowly enough for most to be
 * heard on the way. */
void rate_report(struct rate_control *control, uint64_t receiver, struct flow_limit allowed,
                 double response, bool in_crowd, uint64_t now);

/* The receiver no longer sets the pace. */
void rate_forget(struct rate_control *control, uint64_t receiver);

/* Falls back towards the first rate if receivers have been quiet for longer than `timeout`. */
void rate_check_silence(struct rate_control *control, uint64_t now, uint64_t timeout);

/* The limiting receiver, or NULL. Its limit may be above the ceiling. */
const struct rate_limit *rate_lowest_limit(const struct rate_control *control);

/* It has not met a limit yet, or not for a while, and rises as fast as reports come. */
bool rate_is_climbing(const struct rate_control *control);

#endif
