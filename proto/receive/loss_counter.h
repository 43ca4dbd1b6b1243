/*
 * Counts a session's lost datagrams by the sequence numbers in the CCI. One that was merely
 * overtaken is not lost, so the count waits for as long as datagrams have lately been late (the
 * reordering window of RFC 8985). The struct is loss_counter.c's to write, and begins as zeros.
 */
#ifndef PROTO_RECEIVE_LOSS_COUNTER_H
#define PROTO_RECEIVE_LOSS_COUNTER_H

#include <stdbool.h>

#include "proto/base.h"

enum {
    MAX_BURST = 255 /* anything longer is an outage */
};

struct loss_checkpoint {
    uint32_t poll; /* its number */
    uint32_t sequence;
    uint64_t time;
    uint64_t received; /* up to that number */
};

struct loss_counter {
    uint64_t packets;
    uint32_t highest;

    struct loss_checkpoint settled;
    uint64_t expected; /* up to that, as is the next */
    uint64_t lost;     /* never falls */
    uint64_t lost_in_outages;
    struct loss_checkpoint pending;
    bool is_pending;

    uint64_t reordering_window;
    uint32_t reordering_extent; /* in datagrams */
    uint32_t longest_gap;
};

/* Unless the datagram is `authentic` the count may step back, as a forged one may have run ahead.
 */
void loss_counter_add(struct loss_counter *counter, uint32_t sequence, bool authentic,
                      uint64_t now);

/* Brings the count as near to the latest datagram, a poll, as reordering allows. */
void loss_counter_settle(struct loss_counter *counter, uint32_t poll, uint32_t sequence,
                         uint64_t now);

/* The most datagrams lost in a row since loss_counter_forget_burst(). */
uint8_t loss_counter_burst(const struct loss_counter *counter);
void loss_counter_forget_burst(struct loss_counter *counter);

#endif
