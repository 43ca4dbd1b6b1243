/*
 * Both ends of a TCP connection that always has more to send, with Linux's defaults: CUBIC (RFC
 * 9438) with HyStart, RACK (RFC 8985) and proportional rate reduction (RFC 6937). The caller
 * carries segments and acknowledgements between the ends, and may lose or reorder either.
 *
 * Every segment has a new number, also one that repeats lost data. No socket buffer limits the
 * window, and a reduction that proves needless is not undone.
 */
#ifndef TESTS_SIMULATION_CUBIC_H
#define TESTS_SIMULATION_CUBIC_H

#include <stdbool.h>

#include "proto/base.h"

/* With the IP header. */
enum {
    CUBIC_SEGMENT_SIZE = 1500,
    CUBIC_ACK_SIZE = 52,
};

struct cubic_progress {
    uint64_t sent; /* segments */
    uint64_t arrived;
    uint64_t reductions; /* of the window, for loss */
    uint64_t timeouts;
    double window; /* in segments */
    uint64_t round_trip;
};

struct cubic *cubic_new(void);
void cubic_free(struct cubic *cubic);

/* Returns the number of a segment to send now, or 0. Call it until it gives 0, after each
 * acknowledgement and about every millisecond. */
uint64_t cubic_next(struct cubic *cubic, uint64_t now);

/* At the far end. Returns an acknowledgement to send back, or 0. */
uint64_t cubic_receive(struct cubic *cubic, uint64_t segment);

void cubic_acknowledge(struct cubic *cubic, uint64_t now, uint64_t acknowledgement);

struct cubic_progress cubic_progress(const struct cubic *cubic);

#endif
