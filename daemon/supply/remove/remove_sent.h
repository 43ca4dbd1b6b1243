/*
 * What becomes of the files that were delivered: remove-sent and move-sent. A directory stays, and
 * so does a file that has a writer or is no longer the version that was sent. It waits for the
 * disk.
 */
#ifndef DAEMON_SUPPLY_REMOVE_REMOVE_SENT_H
#define DAEMON_SUPPLY_REMOVE_REMOVE_SENT_H

#include "daemon/supply/scan/local_file.h"

struct removal {
    const char *directory; /* to move the files to, or NULL */
    bool watches;

    /* The results, which start as zeros. Each file that stays has been logged. */
    struct deque retries; /* when watching, a stub for each file that is to be sent again */
    uint64_t left_behind; /* the others that stay */
};

/* The list is of local_file, and is borrowed. */
void remove_sent(struct removal *removal, const struct deque *files);

#endif
