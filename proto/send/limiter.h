/*
 * The receiver to name in the log and the status as the one that holds the automatic rate down. The
 * lowest limit changes hands often, and is out of sight whenever the rate probes for more. So a
 * receiver is named only after a while, and keeps the name while others are only a little slower.
 * The struct is limiter.c's to write, and begins as zeros.
 */
#ifndef PROTO_SEND_LIMITER_H
#define PROTO_SEND_LIMITER_H

#include "proto/send/rate.h"

struct limiter_name {
    uint64_t receiver;
    const char *why; /* NULL if there is nobody to name */
    double rate;
    size_t equals; /* others that allow about as little, as at a shared bottleneck */
};

struct limiter {
    uint64_t candidate;
    uint64_t candidate_since;

    struct limiter_name named;
    uint64_t changed_at;
    uint64_t seen_at;

    struct limiter_name logged;
    uint64_t logged_at;
    uint64_t log_interval;
};

/* Returns whether it is time to log who is named. */
bool limiter_follow(struct limiter *limiter, const struct rate_control *control, uint64_t now);

#endif
