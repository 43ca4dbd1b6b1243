/*
 * When a receiver speaks: only in answer to a poll, in its turn, and if it has news.
 *
 * Anyone can forge a poll in another's name. So until the sender has shown that it hears the
 * reports, they are few, and much smaller than what came from it.
 */
#ifndef PROTO_RECEIVE_REPORTER_H
#define PROTO_RECEIVE_REPORTER_H

#include "proto/feedback.h"

struct reporter {
    uint64_t id;
    bool polled;
    struct poll poll; /* the latest, without its acknowledgements */
    uint32_t poll_sequence;
    uint64_t poll_arrival;
    uint64_t due; /* of the answer, or NEVER */

    uint64_t packets;
    uint64_t expected; /* up to the latest poll */
    uint64_t received; /* likewise */
    uint64_t lost;
    uint64_t blacked_out;
    uint32_t last_sequence;
    uint32_t overflowed;
    uint32_t burst;
    bool just_overflowed;

    uint32_t number; /* of the next report */
    uint64_t last_sent;
    unsigned unanswered; /* reports since one was acknowledged */
    bool heard;          /* some report was acknowledged */
    uint64_t credit;     /* bytes, until then */

    /* What was last told, in reports from this number on, and whether the sender has it. */
    uint64_t told_toi;
    bool told_final;
    uint32_t told_from;
    bool acknowledged;
    uint64_t final_since;

    struct position resume_at;
};

void reporter_init(struct reporter *reporter, uint64_t id, uint32_t first_number);

void reporter_count(struct reporter *reporter, uint32_t sequence, size_t size);

/* After reporter_count(). Returns how many more datagrams are now known to be lost. */
uint64_t reporter_take_poll(struct reporter *reporter, const struct poll *poll, uint32_t sequence,
                            uint64_t arrival, uint64_t random);

/* Notes where the receiver stands. */
void reporter_update(struct reporter *reporter, uint64_t settled_toi, bool final, uint64_t now);

/* The room for a report if one is due, else 0. The turn is over either way. */
size_t reporter_take_turn(struct reporter *reporter, uint64_t now);

/* Whether a report without needs is worth sending. */
bool reporter_has_news(const struct reporter *reporter, uint64_t now);

/* Fills in the report's number, timing and counts of datagrams. */
void reporter_describe(const struct reporter *reporter, struct report *report, uint64_t now);
void reporter_sent(struct reporter *reporter, size_t size, uint64_t now);

/* When a receiver that is done may leave: its confirmation has arrived, or never will. */
uint64_t reporter_leave_at(const struct reporter *reporter);

#endif
