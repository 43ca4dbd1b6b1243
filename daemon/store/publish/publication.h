/* The values that the steps of publishing pass to each other. */
#ifndef DAEMON_STORE_PUBLISH_PUBLICATION_H
#define DAEMON_STORE_PUBLISH_PUBLICATION_H

#include <sys/stat.h>

#include "daemon/store/staging/staging.h"
#include "proto/location.h"

/* What the file under an entry's name was found to hold, before the entry's own content came. */
enum finding {
    FOUND_NOTHING,
    FOUND_SAME,
    FOUND_OTHER,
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

    /* Results. A finding that does not decide the entry, or no longer holds, is abandoned. */
    struct result result;
    uint64_t ledger_serial; /* the greatest that the path had before */
    bool raised_ledger;
    bool took_free_name;
    const char *first_made; /* the first part of the path that was made as a directory, if any */
    struct bundle_outcome *unpacked; /* if every member was tried; it is the publisher's */
};

/* How a step hands a publication back, on the event loop. The step may free it afterwards. */
typedef void publication_done(void *context, const struct publication *publication);

/* What the settings allow an entry, or a member of a bundle. */
struct entry_limits {
    struct path_limits path;
    uint64_t file_size;
    uint64_t growth; /* by decompression, or by the holes of a bundle's sparse members */
};

#endif
