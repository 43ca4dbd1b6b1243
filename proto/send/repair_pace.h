/*
 * The pace at which one receiver can take its repair, when it loses much at the sender's rate.
 * Behind a slow port what is sent faster is only dropped; but random loss is the same at any pace.
 * To tell them apart, repair goes now and then at less than what has been getting through.
 * The struct is repair_pace.c's to write, and begins as zeros. Rates are bits a second.
 */
#ifndef PROTO_SEND_REPAIR_PACE_H
#define PROTO_SEND_REPAIR_PACE_H

#include "proto/send/poller.h"

/* A receiver that loses more than this must not hold up the others. */
#define MAX_LOSS_TO_KEEP_UP 0.4

struct repair_pace {
    /* Where the current sample began. */
    struct poll_record poll;
    uint64_t received;
    uint64_t lost;

    unsigned lossy_samples; /* in a row, until `delivered` is known */
    double lossy_datagrams; /* in those */
    double delivered;       /* 0 while the receiver keeps up */
    double gain;            /* on that, to find whether more gets through */
    double random_loss;
    unsigned probe_interval; /* in samples */
    unsigned until_probe;
};

/* What the receiver's way takes. */
struct repair_limit {
    double capacity; /* infinite if it takes the sender's rate */
    double pace;     /* for now: near that, or lower for a probe */
    double loss;     /* at that pace, if the capacity is finite */
};

/* With the receiver's totals of datagrams up to this poll. */
void repair_pace_update(struct repair_pace *pace, const struct poll_record *poll, uint64_t received,
                        uint64_t lost, uint64_t round_trip);

struct repair_limit repair_pace_limit(const struct repair_pace *pace);

/* What the receiver's port takes, if that is the cause of its loss or may yet prove to be; else
 * infinite. */
double repair_pace_port(const struct repair_pace *pace);

#endif
