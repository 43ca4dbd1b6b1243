/* The values that the steps of publishing pass to each other. */
#ifndef DAEMON_STORE_PUBLISH_PUBLICATION_H
#define DAEMON_STORE_PUBLISH_PUBLICATION_H

#include <sys/stat.h>

#include "daemon/store/staging/staging.h"
#include "proto/location.h"

/* A verified entry on its way to the destination. */
struct publication {
    struct entry entry; /* its strings are borrowed */
    uint64_t size;

    /* An entry with content has one of these two. The first is borrowed: it is left none if it is
     * published as it is, and else stays. The second tells that the file under the entry's name was
     * found to have its digest, and what status it had then. */
    struct staged_file *content;
    bool found_in_place;
    struct stat found_status;

    /* Results. The outcome is FAILED, without a message, if what was found has changed since. */
    enum outcome outcome;
    uint64_t ledger_serial; /* the greatest that the path had before */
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
