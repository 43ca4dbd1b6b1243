/*
 * Finds a file in place before it has been received, by hashing the one that has its name. This
 * only saves time: a file that is received all the same is compared again when it is published.
 *
 * The work is done on the hashing thread, a slice at a time. So it takes the same way as a finished
 * file, and never overtakes an earlier version of the path.
 */
#ifndef DAEMON_STORE_VERIFY_COMPARISON_H
#define DAEMON_STORE_VERIFY_COMPARISON_H

#include "daemon/store/publish/destination.h"
#include "daemon/worker.h"

/* All that it points to, and the entry's strings, are borrowed until done(). */
struct comparison_config {
    struct worker *worker;
    struct destination *destination;
    const atomic_bool *cancel; /* read before each slice */
    const bool *needless;      /* read on the event loop, between slices */
    publication_done *done;
    void *context;
};

/* From the event loop, for an entry with its digest. False for want of memory. Otherwise done() is
 * called once, and nothing is logged. There is no finding if the file could not be read or the work
 * was cut short. */
bool comparison_start(const struct comparison_config *config, struct entry entry);

#endif
