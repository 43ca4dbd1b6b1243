/* Puts verified entries under their names, durably and atomically, many with the same syncs. */
#ifndef DAEMON_STORE_COMMIT_H
#define DAEMON_STORE_COMMIT_H

#include "daemon/store/destination.h"

struct delivery {
    const struct entry *entry;
    uint64_t size;

    /* A regular file has one of these. Content that is published is forgotten, and else stays. */
    struct staged *content;
    const struct stat *twin; /* the file under its name, when that was found to have its digest */

    enum outcome outcome; /* FAILED, and not logged, if a twin has changed since */
    uint64_t newest_serial;
};

/* What stands under an entry's name before any of it has come. */
struct forecast {
    bool may_be_twin; /* a regular file of the right length */
    bool same_time;
    uint64_t newest_serial;
};

/* Any thread may ask. Unless it returns OUTCOME_OK, the entry need not be received. */
enum outcome commit_foresee(const struct destination *destination, const struct entry *entry,
                            struct forecast *forecast);

enum outcome commit_refuse_rollback(const struct entry *entry, uint64_t newest_serial);

/* Publishes in order, and sets each outcome. */
void commit_all(struct destination *destination, struct delivery *const *deliveries, size_t count);

#endif
