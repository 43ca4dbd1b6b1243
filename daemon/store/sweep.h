/* Removes abandoned work from the staging directory, on the thread that makes claims. */
#ifndef DAEMON_STORE_SWEEP_H
#define DAEMON_STORE_SWEEP_H

#include "daemon/store/staging.h"

/* Times are in seconds. */
struct sweep_clock {
    int64_t now;    /* by the wall clock, which may be wrong */
    int64_t uptime; /* of this receiver */
    int64_t keep;
};

/* Of the work that nobody has claimed, removes what cannot be resumed, what is older than `keep`,
 * and the oldest of the rest until all fits the limit. Counts what stays as `abandoned`. The work
 * of a later version is left alone. */
void sweep(struct staging *staging, struct sweep_clock clock);

#endif
