/* The two messages of feedback: the sender's poll and a receiver's report (docs/feedback.md). */
#ifndef PROTO_FEEDBACK_H
#define PROTO_FEEDBACK_H

#include "proto/base.h"
#include "proto/bytes.h"

enum {
    POLL_BASE_SIZE = 34,
    POLL_ACK_SIZE = 4,
    POLL_MAX_ACKS = 200,
    POLL_TRAILER_SIZE = 17,

    REPORT_MAX_SIZE = 1152, /* sealed, it still fits the least MTU of IPv6 */
    REPORT_MAX_NAME = 63,
    NEED_SIZE = 15,
    NEED_MAX_COUNT = UINT16_MAX,
    NEED_LIST_MAX_BLOCKS = 4096,
};

/* A block of an object. Positions are ordered as a pass visits them. */
struct position {
    uint64_t toi;
    uint32_t block;
};

static inline bool position_is_before(struct position a, struct position b)
{
    return a.toi < b.toi || (a.toi == b.toi && a.block < b.block);
}

/* A watching sender whose offer is full takes off it what only absent receivers lack, and offers
 * that again, under new TOIs, when they are back. The numbers go on the wire. */
enum deferral {
    DEFERRAL_NONE,
    DEFERRAL_WAITING, /* for an expected receiver to show that it lacks them */
    DEFERRAL_ENDING,  /* one has, and all that is on offer is about to join them */
    DEFERRAL_OVER,    /* they are on offer again */
};

struct poll {
    bool expecting;           /* the sender waits for confirmations */
    bool roll_call;           /* answer even without news */
    bool spread;              /* answer at a random moment of the interval */
    bool final;               /* the end of the session's TOIs has been announced */
    uint32_t number;          /* counts the polls */
    uint32_t interval;        /* to the next, in microseconds */
    uint32_t turns;           /* a receiver may answer one poll in so many */
    uint32_t heartbeat;       /* the longest that a receiver should keep quiet, in milliseconds */
    uint64_t oldest_toi;      /* those below are no longer on offer */
    struct position frontier; /* what lies before it will not be sent again unasked */
    struct span acks;         /* report_ack() of each report since the poll before */

    uint64_t priority_toi; /* the last with priority that is wholly sent beyond the frontier */
    enum deferral deferral;
    uint64_t deferred_toi; /* that holds for the TOIs from this one to the oldest on offer */
    uint32_t limiter; /* the low half of the ID of a receiver that is to answer every poll, or 0 */
};

bool poll_read(struct poll *poll, struct span bytes);
void poll_write(struct writer *writer, const struct poll *poll);

enum need_kind {
    NEED_SYMBOLS, /* each of `blocks` blocks from `block` of object `id` lacks `count` symbols */
    NEED_ENTRIES, /* the announcement of `count` TOIs from `id` is missing or unfinished */
    NEED_FDT_SYMBOLS, /* FDT instance `id` lacks `count` symbols */
};

struct need {
    enum need_kind kind;
    uint64_t id;
    uint32_t block;
    uint16_t blocks;
    uint16_t count;
};

/* The counts of datagrams and of progress wrap around. */
struct report {
    bool final; /* the receiver is done with every object of the session */
    bool busy;  /* it is decoding or publishing */
    uint64_t tsi;
    uint32_t incarnation;
    uint64_t id;
    uint32_t number;
    uint32_t directory_id; /* stands for the directory that it fills; or 0 */
    uint32_t uptime;       /* in milliseconds; it stays at the greatest */

    uint32_t poll; /* the number of the latest */
    uint32_t hold; /* microseconds since that arrived */

    /* When that was, in microseconds since the receiver started. Unless the report is `timed` it is
     * rounded up to a millisecond, or NEVER once the uptime is at its greatest. */
    bool timed;
    uint64_t poll_arrival;
    uint32_t counted_poll; /* up to which the counts go: an earlier one, where datagrams reorder */

    uint32_t received;
    uint32_t lost;
    uint32_t lost_in_outages; /* those of the lost that went in outages */
    uint32_t overflowed;      /* those that the receiver's own host dropped */
    uint32_t progress;        /* grows with every useful symbol and finished object */
    uint8_t backlog;          /* 255 is full */
    uint8_t burst;            /* the most datagrams lost in a row since the report before */

    uint64_t settled_toi; /* the receiver is done with those below */
    uint64_t failed_toi;  /* the highest that it ended without, or 0 */
    char name[REPORT_MAX_NAME + 1];
    struct span needs;
};

bool report_read(struct report *report, struct span bytes);

/* Writes all but the needs, which follow it one by one. */
void report_write(struct writer *writer, const struct report *report);

/* False at the end. A kind that a later version has added is passed over. */
bool need_read(struct reader *reader, struct need *need);
void need_write(struct writer *writer, const struct need *need);

/* The needs of one report, while the parts of a receiver that lack something add them. */
struct need_list {
    struct writer *writer;
    uint32_t blocks; /* that it asks for so far */
};

/* False if the list is full. */
static inline bool need_list_add(struct need_list *list, struct need need)
{
    if (list->writer->room - list->writer->size < NEED_SIZE || list->blocks >= NEED_LIST_MAX_BLOCKS)
        return false;
    need_write(list->writer, &need);
    list->blocks += need.blocks;
    return true;
}

/* What does not fit one need is asked for by a later report. */
static inline uint16_t need_count(uint64_t count)
{
    return (uint16_t)min64(count, NEED_MAX_COUNT);
}

/* Only who has seen a receiver's report can acknowledge it. */
static inline uint32_t report_ack(uint64_t id, uint32_t number)
{
    return (uint32_t)id << 8 | (number & 0xff);
}

/* Whether `a` is later than `b` on a counter that wraps (RFC 1982, section 3.2). */
static inline bool serial_after(uint32_t a, uint32_t b)
{
    return a - b - 1 < INT32_MAX;
}

/* How far a count in a report has risen. They wrap around, and may start again. */
static inline uint32_t counter_growth(uint32_t count, uint32_t before)
{
    return serial_after(count, before) ? count - before : 0;
}

#endif
