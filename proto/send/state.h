/* The sender's parts, shared by the files that implement proto/sender.h. */
#ifndef PROTO_SEND_STATE_H
#define PROTO_SEND_STATE_H

#include "proto/send/announcer.h"
#include "proto/send/audience.h"
#include "proto/send/pacer.h"
#include "proto/send/poller.h"
#include "proto/send/schedule.h"

struct sender {
    struct sender_config config;
    struct sender_host host;
    struct packet header; /* the fields that all packets share */
    size_t room;          /* for a datagram before it is sealed */
    uint64_t sequence;    /* of the next datagram */
    uint64_t counters[COUNTERS];

    struct deque objects;
    uint64_t next_toi;
    uint64_t sent_toi; /* those below have their `sent_at` */
    uint64_t digests_awaited;
    uint64_t files;
    uint64_t bytes;
    bool files_ended;

    struct schedule schedule;
    struct announcer announcer;
    struct audience audience;
    struct poller poller;
    struct rate_control control;
    struct pacer pacer;

    bool must_plan;
    bool was_sending;
    uint64_t last_content;
    uint64_t burst_raised_at;
    uint64_t roll_call_since;
    uint64_t all_sent_at;  /* or NEVER */
    uint64_t confirmed_at; /* by all who are expected; or NEVER */
    bool closing;
    uint32_t closes_left;
};

/* Brings the standing of the receivers up to date, and begins to close if nothing is left to do. */
void review_session(struct sender *sender, uint64_t now);

/* Some receiver, known or expected, has yet to say that it has all that was sent. */
bool review_awaits_confirmation(const struct sender *sender);

/* Notes the objects that the frontier has passed. */
void catalog_mark_sent(struct sender *sender, uint64_t now);

/* Retires the objects that nobody needs any more, or all of them. */
void catalog_retire(struct sender *sender, uint64_t now);
void catalog_clear(struct sender *sender);

uint64_t catalog_oldest_toi(const struct sender *sender);

#endif
