/* The values that the steps of publishing pass to each other. */
#ifndef DAEMON_STORE_PUBLISH_PUBLICATION_H
#define DAEMON_STORE_PUBLISH_PUBLICATION_H

#include <sys/stat.h>

#include "daemon/store/staging/staging.h"
#include "proto/location.h"

#define MAX_GROUP_SIZE 4096 /* of the entries that share a commit */

/* What the file under an entry's name was found to hold, before the entry's own content came. */
enum finding {
    FOUND_NOTHING,
    FOUND_SAME,
    FOUND_OTHER,
    FOUND_RECEIPT, /* whatever it holds, this version has been delivered before */
};

/* A verified entry on its way to the destination. */
struct publication {
    struct entry entry; /* its strings are borrowed */
    uint64_t size;

    /* An entry with content has one of these two. The first is borrowed: it is left none if it is
     * published as it is, and else stays. The second comes with the status that the file had. */
    struct staged_file *content;
    enum finding finding;
    struct stat found_status;
    bool was_read_from_disk; /* with content: the file with that status, so its cache is true */

    /* If not NULL, it is read on the event loop before publishing begins, and abandons that. */
    const bool *needless;

    /* Since when it has waited for `exec` to finish with the version before it, or 0. */
    uint64_t waits_since;
    bool wait_is_logged;

    /* Results. A finding that does not decide the entry, or no longer holds, is abandoned. */
    struct result result;
    uint64_t ledger_serial; /* the greatest that the path had before */
    bool is_postponed;      /* behind an ordered entry, whose failure it has as its result */
    bool has_receipt;       /* this version had been delivered before */
    bool was_taken;         /* so it counts as in place, though it is not */
    bool is_outdated;       /* by a later one in the same commit */
    bool is_pinned;         /* its content's name is evidence (queue.h) */
    bool raised_ledger;
    bool took_free_name;
    const char *first_made; /* the first part of the path that was made as a directory, if any */
    struct bundle_outcome *unpacked; /* if every member was tried; it is the publisher's */
};

static inline bool publication_is_rollback(const struct publication *publication)
{
    return publication->entry.serial < publication->ledger_serial;
}

/* Ordered entries must not overtake one that has failed. Those with priority have an order of their
 * own. It begins as zeros. */
struct order_guard {
    struct result failures[2];
};

static inline void order_guard_note(struct order_guard *guard,
                                    const struct publication *publication)
{
    if (publication->entry.ordered && publication->result.outcome == OUTCOME_FAILED &&
        !publication->finding)
        guard->failures[publication->entry.priority] = publication->result;
}

/* Returns whether it has postponed the publication. */
static inline bool order_guard_holds_back(const struct order_guard *guard,
                                          struct publication *publication)
{
    struct result failure = guard->failures[publication->entry.priority];
    if (is_ok(failure) || !publication->entry.ordered || publication->finding)
        return false;
    publication->result = failure;
    publication->is_postponed = true;
    return true;
}

/* How a step hands a publication back, on the event loop. The step may free it afterwards. */
typedef void publication_done(void *context, const struct publication *publication);

/* What the settings allow an entry, or a member of a bundle. */
struct entry_limits {
    struct path_limits path;
    uint64_t file_size;
    uint64_t growth; /* by decompression, or by the holes of a bundle's sparse members */
};

#endif
