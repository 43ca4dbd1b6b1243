/*
 * The version and the digest that each path was last delivered with. They tell a file that a
 * consumer has taken away from one that has never come. It is a table (path_table.h) that all the
 * receivers of a directory share, and is made with the first receipt.
 *
 * A receipt that is missing costs a second delivery and no more, so failures are only logged.
 * Any thread may look up. The other calls are for the thread that holds spelling_lock().
 */
#ifndef DAEMON_STORE_PUBLISH_RECEIPTS_H
#define DAEMON_STORE_PUBLISH_RECEIPTS_H

#include <stdatomic.h>

#include "daemon/store/staging/staging.h"

#define RECEIPTS_NAME "receipts"

/* With version 0 it is none. */
struct receipt {
    uint64_t version;
    uint8_t sha256[SHA256_SIZE];
};

/* It begins as RECEIPTS_OF(), and is then written by receipts.c alone. */
struct receipts {
    struct staging *staging;
    atomic_int table;
    bool is_unsynced;
    bool is_foreign; /* damaged or of a later version, and so left alone */
    int last_error;
};

#define RECEIPTS_OF(staging) ((struct receipts){(staging), .table = -1})

/* None for an entry without a version or a digest, and for a directory, whose mode has to come
 * again with the next file in it. */
struct receipt receipt_of(const struct entry *entry);

static inline bool receipts_equal(const struct receipt *one, const struct receipt *other)
{
    return one->version == other->version && memcmp(one->sha256, other->sha256, SHA256_SIZE) == 0;
}

/* Takes up the table that is in the staging directory now, if another receiver has made it or the
 * one before is gone. After a move, the second also brings the receipts along. */
void receipts_refresh(struct receipts *receipts);
void receipts_move(struct receipts *receipts, bool brings_along);
void receipts_close(struct receipts *receipts);

bool receipts_include(const struct receipts *receipts, const char *path,
                      const struct receipt *receipt);
void receipts_add(struct receipts *receipts, const char *path, const struct receipt *receipt);
void receipts_sync(struct receipts *receipts);

#endif
