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
    struct deque retries;  /* when watching, a stub for each file that is to be sent again */
    struct deque failures; /* when watching, a copy of each that an error of the system has kept */
    uint64_t left_behind;  /* the others that stay */
};

/* The list is of local_file, and is borrowed. */
void remove_sent(struct removal *removal, const struct deque *files);

/* Takes over earlier failures, and tries those that are unchanged. An error is logged only if it is
 * another than the last. */
void remove_sent_again(struct removal *removal, struct deque *failures);

#endif
