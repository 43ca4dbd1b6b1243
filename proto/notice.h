/* What the protocol has to tell an operator. It prints nothing itself. */
#ifndef PROTO_NOTICE_H
#define PROTO_NOTICE_H

#include "proto/base.h"
#include "proto/fate.h"

enum notice_kind {
    /* From a receiver. `address` is the sender's and `tsi` is set, where they are known. */
    NOTICE_SESSION_BEGAN,
    NOTICE_SESSION_ENDED,     /* why */
    NOTICE_SESSION_REFUSED,   /* why; also for datagrams under the wrong key, or none */
    NOTICE_SESSION_CUT_SHORT, /* it has ended before its sender said what was all */
    NOTICE_SESSION_FINISHED_BEFORE,
    NOTICE_FDT_REFUSED,     /* why */
    NOTICE_FILE_REFUSED,    /* name, why */
    NOTICE_FILE_WITHDRAWN,  /* name, disposition */
    NOTICE_FILE_CORRUPT,    /* name: the digest was wrong, and what is suspect is received again */
    NOTICE_FILE_INCOMPLETE, /* name, and `why`, or else `count` of `total` blocks lack `symbols` */
    NOTICE_FILES_WAITING,   /* `count` are held up, by `name` if that was announced */
    NOTICE_FILE_OVERTAKEN,  /* name, why: later files no longer wait for it */
    NOTICE_FILE_MISSED,     /* name */
    NOTICE_FILES_MISSED,    /* `count` objects went by, and the sender has not named them */
    NOTICE_FILES_SKIPPED,   /* the sender has left out `count` */

    /* From a sender. `receiver` and `address` are set where they are known. */
    NOTICE_FILE_UNDELIVERED, /* name, disposition */
    NOTICE_RECEIVER_JOINED,
    NOTICE_RECEIVER_COMPLETE,
    NOTICE_RECEIVER_FAILED,  /* why */
    NOTICE_PACKETS_REPEAT,   /* name: each goes `count` times, as the code is too short */
    NOTICE_REPAIR_EXHAUSTED, /* name: the receiver asks for more than max-repair allows */
    NOTICE_OFFER_FULL,       /* `count` objects wait for expected receivers that are away */
    NOTICE_OFFERING_AGAIN,   /* what was deferred for them */
    NOTICE_RATE_LIMITED,     /* to `total` bits a second: why; `count` others allow as little */
    NOTICE_INP_RAISED,       /* to `count` */
};

/* The names are raw bytes from the network. Nothing here outlives the call. */
struct notice {
    enum notice_kind kind;
    const struct address *address;
    uint64_t tsi;
    const char *name; /* of a file */
    const char *receiver;
    const char *why;
    const char *why_not_fetched; /* an incomplete file, by a receiver that has an origin */
    struct disposition disposition;
    uint64_t count;
    uint64_t total;
    uint64_t symbols;
};

#endif
