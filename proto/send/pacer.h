/*
 * Spaces datagrams by elapsed time. What a late timer or a stall has cost is made up, but only a
 * little faster than the rate and never in one long burst. The struct is pacer.c's to write.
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
    bool resting;  /* there was nothing to send */
    uint64_t idle; /* for so long in all, up to the last datagram */
};

void pacer_init(struct pacer *pacer, uint64_t now);
bool pacer_allows(const struct pacer *pacer, uint64_t now);

/* A datagram has left. The rate is in bits a second. An `adaptive` one follows the network, and
 * must not be exceeded afterwards to make up for the past. */
void pacer_spend(struct pacer *pacer, uint64_t now, size_t bytes, uint64_t rate, bool adaptive);

/* There is nothing to send, so the time until the next datagram is not owed. */
void pacer_rest(struct pacer *pacer);

/* For how long in all there has been nothing to send. */
uint64_t pacer_idle_time(const struct pacer *pacer, uint64_t now);

uint64_t pacer_deadline(const struct pacer *pacer);

#endif
