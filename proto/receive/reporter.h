/*
 * A session's feedback (docs/feedback.md): it counts what is lost, and sends a report only in
 * answer to a poll, in this receiver's turn, and if there is news.
 *
 * Anyone can forge a poll in another's name. So until the sender has shown that it hears the
 * reports, they are few, and much smaller than what came from it.
 */
#ifndef PROTO_RECEIVE_REPORTER_H
#define PROTO_RECEIVE_REPORTER_H

#include "proto/receive/env.h"
#include "proto/statement.h"

struct reporter_summary {
    bool polled;
    struct poll poll;  /* the latest, without its acknowledgements */
    uint64_t due;      /* of the answer, or NEVER */
    bool heard;        /* the sender has acknowledged some report */
    bool acknowledged; /* and one with the latest standing */
    uint64_t packets;
    uint64_t lost;
};

struct reporter;

/* The caller frees it with free(). */
struct reporter *reporter_new(const struct receiver_env *env, const struct session_id *session);

/* It stays valid, and up to date, for the life of the reporter. */
const struct reporter_summary *reporter_summary(const struct reporter *reporter);

void reporter_count_packet(struct reporter *reporter, uint32_t sequence, size_t size);
void reporter_count_overflow(struct reporter *reporter, uint64_t dropped);

/* After reporter_count_packet(). Ignores a poll that was overtaken, which would move the frontier
 * back. */
void reporter_take_poll(struct reporter *reporter, const struct poll *poll, uint32_t sequence);

/* Where the receiver stands. */
struct standing {
    uint64_t settled_toi; /* as far as a report can say */
    bool complete;        /* it is done with every object */
    bool final;           /* and a report can say so */
    uint64_t changes;     /* differs whenever there is anything else to say */
    enum cause quit;
};

void reporter_update(struct reporter *reporter, struct standing standing);

/* The room for a report if one is due, else 0. The turn is over either way. */
size_t reporter_take_turn(struct reporter *reporter);

/* Fills in what the reporter knows of the report, has its needs added, and sends it unless it would
 * tell nothing new. */
void reporter_send(struct reporter *reporter, struct report *report,
                   const struct statement *statement, size_t room,
                   void (*write_needs)(void *context, struct need_list *list), void *context);

/* The receiver's last words go at once, and a few times, since it will not wait for an answer. */
void reporter_send_last(struct reporter *reporter, struct report *report,
                        struct statement *statement);

/* When a receiver that is done may leave: its confirmation has arrived, or never will. */
uint64_t reporter_leave_at(const struct reporter *reporter);

#endif
