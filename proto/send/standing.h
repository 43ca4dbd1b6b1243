/* Who has what, and who is still worth waiting for. */
#ifndef PROTO_SEND_STANDING_H
#define PROTO_SEND_STANDING_H

#include "proto/send/audience.h"

/* Timeouts that a receiver at work is allowed, since a large file takes a while to verify. */
enum {
    BUSY_TIMEOUTS = 10
};

/* What decides whether a receiver's silence, or its standstill, is its own fault. */
struct circumstances {
    uint64_t cycle;           /* the time in which every receiver has a turn to speak */
    uint64_t roll_call_since; /* NEVER if receivers without news may keep quiet */
    uint64_t frontier_toi;
    bool catching_up; /* those who are far behind are being served */
    double loss;      /* that the user has planned for */
    bool lasting;     /* the session has no end in sight, so nobody is given up for good */
};

/* Gives up the dead and the hopeless, and brings the audience's `standing` up to date. */
void standing_review(struct audience *audience, uint64_t now, const struct circumstances *state);

/* How long to wait for a receiver that nobody asked for. */
uint64_t standing_grace(uint64_t cycle);

#endif
