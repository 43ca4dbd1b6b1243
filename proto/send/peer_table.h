/*
 * The receivers that talk back: who they are, what each has said, and who is still worth waiting
 * for (docs/feedback.md). It tells the host of each one that joins, completes or fails.
 */
#ifndef PROTO_SEND_PEER_TABLE_H
#define PROTO_SEND_PEER_TABLE_H

#include "proto/deque.h"
#include "proto/send/rate.h"
#include "proto/send/repair_pace.h"
#include "proto/send/sender.h"
#include "proto/statement.h"

/* Timeouts that a receiver at work is allowed, since a large file takes a while to verify. */
enum {
    BUSY_TIMEOUTS = 10
};

struct peer_table;

/* It borrows all three; at an automatic rate it passes reports on to the control. NULL for want of
 * memory. */
struct peer_table *peer_table_new(const struct sender_config *config,
                                  const struct sender_host *host, struct rate_control *control,
                                  uint64_t now);
void peer_table_free(struct peer_table *table);

/* How a report came, and where the sender was then. */
struct report_arrival {
    uint64_t time;
    const struct address *from;
    const struct poll_record *poll;    /* that it answers */
    const struct poll_record *counted; /* up to which it has counted */
    struct interval retired;           /* the TOIs that are no longer on offer */
    struct position frontier;
};

/* What the sender needs to know of a report's author. */
struct peer_status {
    enum peer_state state;
    double loss;                   /* what the next packets will meet */
    struct position missed_before; /* it was away while what lies before this was sent */
    struct repair_limit limit;
    bool expected;
    bool sets_pace;  /* it is expected, or nobody is */
    uint64_t joined; /* when it last came, or came back */

    /* Good until the table changes. */
    const char *name;
    const struct address *address;
    uint64_t news; /* the entries from this number on are new in its statement */
};

/* False if the report is a replay, or there is no room for its author. */
bool peer_table_hear(struct peer_table *table, const struct report *report,
                     const struct statement *statement, const struct report_arrival *arrival,
                     struct peer_status *status);

/* What decides whether a receiver's silence, or its standstill, is its own fault. */
struct peer_conditions {
    uint64_t now;
    uint64_t cycle;           /* the time in which every receiver has a turn to speak */
    uint64_t roll_call_since; /* NEVER if receivers without news may keep quiet */
    uint64_t frontier_toi;
    bool serving_all; /* also those who are far behind */
    bool lasting;     /* the session has no end in sight, so nobody is given up for good */
};

struct peer_summary {
    uint64_t heard;
    uint64_t receiving;
    uint64_t awaited;   /* expected, and receiving */
    uint64_t absent;    /* expected, not here, and not yet given up */
    uint64_t complete;  /* of those that count */
    uint64_t quit;      /* expected, and have said that they give up */
    uint64_t given_up;  /* expected, and silent or slow */
    uint64_t done_toi;  /* all who are receiving are done with those below */
    uint64_t paced_toi; /* the same without those that `expect_names` leaves out */
    uint64_t
        stated_toi; /* all are done with those below this, but for files that they cannot store */
    uint64_t furthest_toi; /* the same for the one that has come furthest; or 0 */
    bool present;          /* all who are expected are receiving or complete */
    bool confirmed;        /* and all of them complete */
};

/* Gives up the dead and the hopeless, and counts the rest. */
struct peer_summary peer_table_check(struct peer_table *table,
                                     const struct peer_conditions *conditions);

enum {
    MAX_NAMED_PEERS = 32 /* for one file */
};

/* What the receivers that matter have made of an entry: those that are expected, or else all. */
struct peer_verdict {
    struct disposition disposition; /* the worst; received also if no receiver matters */
    bool confirmed;                 /* it is received, and by somebody */
    bool pending;                   /* one that lacks it is still trying */
    size_t count;
    struct undelivered lacking[MAX_NAMED_PEERS]; /* without paths */
};

/* For an entry_number() that is on offer. The result is good until the next call to the table. It
 * is cheap to ask for entries in their order. */
const struct peer_verdict *peer_table_ask(struct peer_table *table, uint64_t number);

/* How long to wait for a receiver that nobody asked for. */
uint64_t peer_grace_period(uint64_t cycle);

/* As sender_visit_peers(). */
void peer_table_list(const struct peer_table *table, uint64_t next_toi, peer_callback *callback,
                     void *context);

#endif
