/* What reports tell of the way to one receiver: its queue, its throughput and its loss. */
#ifndef PROTO_SEND_PATH_H
#define PROTO_SEND_PATH_H

#include "proto/feedback.h"

/* The sender's state when a poll left. */
struct poll_record {
    uint64_t time;
    uint64_t bytes;
    uint64_t sequence;
};

/* All zeros is a new one. */
struct path {
    struct poll_record poll; /* that the latest report answered */
    uint64_t round_trip;
    uint64_t queue;    /* the part of the round trip that is spent waiting */
    uint64_t least[2]; /* round trip, in this period and in the one before */
    uint64_t period_began;

    /* Bits a second that passed the bottleneck between two polls, whether or not they were lost. */
    double throughput;
    uint64_t mark_time;
    uint64_t mark_bytes;

    /* The loss that has nothing to do with our rate, as decaying sums. */
    double random_lost;
    double random_total;

    /* The sample of loss under way: the poll and the report's counts when it began. */
    struct poll_record sample_poll;
    uint32_t received;
    uint32_t lost;
    uint32_t overflowed;

    bool suspect;         /* the last sample had more loss than usual */
    uint64_t cuts_before; /* the rate's count of cuts when that began */
};

void path_measure(struct path *path, const struct poll_record *poll, uint64_t round_trip);

struct loss_sample {
    double lost;
    double total;
    double rate; /* at which it was sent */
    uint64_t began;
    bool overflowed; /* in the receiver's own host */
};

/* False until there are datagrams enough to judge by. */
bool path_take_sample(struct path *path, const struct report *report, struct loss_sample *sample);

double path_random_loss(const struct path *path);
bool path_loss_is_usual(const struct path *path, const struct loss_sample *sample);
void path_learn_loss(struct path *path, const struct loss_sample *sample, bool afresh);

#endif
