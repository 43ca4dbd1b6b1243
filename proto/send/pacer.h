/*
 * Spaces datagrams by elapsed time. What a late timer or a stall has cost is made up, but only a
 * little faster than the rate and never in one long burst.
 */
#ifndef PROTO_SEND_PACER_H
#define PROTO_SEND_PACER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct pacer {
    double due;      /* of the next datagram, at the rate */
    double peak_due; /* the same at the faster pace of catching up */
    uint64_t last_sent;
    uint64_t memory; /* the longest delay that is made up */
    bool resting;
};

void pacer_init(struct pacer *pacer, uint64_t now);
bool pacer_allows(const struct pacer *pacer, uint64_t now);
void pacer_spend(struct pacer *pacer, uint64_t now, size_t bytes, uint64_t rate);

/* There is nothing to send, so the time until the next datagram is not owed. */
void pacer_rest(struct pacer *pacer);

/* A rate that follows the network must not be exceeded afterwards to make up for the past. */
void pacer_set_adaptive(struct pacer *pacer, bool adaptive);

uint64_t pacer_deadline(const struct pacer *pacer);

#endif
