/*
 * How each entry has ended, on one side. The counters of files, the exit status and every report
 * come from here. It counts all, and remembers the names of the latest that were not delivered.
 */
#ifndef PROTO_ACCOUNT_H
#define PROTO_ACCOUNT_H

#include "proto/base.h"
#include "proto/counters.h"
#include "proto/deque.h"
#include "proto/entry.h"
#include "proto/fate.h"

struct undelivered {
    const char *path; /* raw bytes, as is the name */
    struct disposition disposition;
    const char *receiver;          /* at a sender, the one that lacks it; else NULL */
    const struct address *address; /* of that, if it was ever heard */
};

/* It is account.c's to write. All but the first two start at zero. */
struct account {
    enum side side;
    uint64_t *counters; /* by enum counter */

    uint64_t failures;
    struct deque named; /* of struct undelivered, the oldest first */
    size_t named_bytes;
    uint64_t unnamed; /* for want of room */

    bool stream_has_failed;
    uint64_t failed_stream; /* its tag */
};

void account_clear(struct account *account);

void account_count(struct account *account, struct disposition disposition, uint64_t files);

/* Counts the files that the entry stands for. A stream ends once, with its first chunk to fail or
 * else its last; for any other chunk the result is false. */
bool account_count_entry(struct account *account, const struct entry *entry,
                         struct disposition disposition);

/* Copies what it needs. */
void account_name(struct account *account, const struct undelivered *undelivered);

/* Counts an entry, and names it unless it was delivered. */
void account_enter(struct account *account, const struct entry *entry,
                   struct disposition disposition);

#endif
