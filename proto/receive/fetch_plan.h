/* How the origin can help with an entry. It holds the tree as a receiver does, and nothing else. */
#ifndef PROTO_RECEIVE_FETCH_PLAN_H
#define PROTO_RECEIVE_FETCH_PLAN_H

#include "proto/entry.h"

enum fetch_method {
    FETCH_NOTHING,
    FETCH_SYMBOLS,    /* its source symbols are ranges of the origin's file */
    FETCH_WHOLE_FILE, /* they are not, so what has come by multicast is of no use */
};

struct fetch_plan {
    enum fetch_method method;
    const char *why_not; /* with FETCH_NOTHING */
};

/* The code is NULL while the entry has no OTI. */
struct fetch_plan fetch_plan_of(const struct entry *entry, const struct freshet_code *code);

/* For FETCH_WHOLE_FILE: the entry as if it were sent with no encoding, under the No-Code scheme. It
 * borrows the other's strings. */
struct entry fetch_plan_plain_entry(const struct entry *entry);

#endif
