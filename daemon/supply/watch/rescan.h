/* When the watched paths are gone through again, for what inotify cannot see. That is every second
 * for a small tree, and takes a small share of the time for a large one. */
#ifndef DAEMON_SUPPLY_WATCH_RESCAN_H
#define DAEMON_SUPPLY_WATCH_RESCAN_H

#include <stdbool.h>
#include <stdint.h>
#include <time.h>

/* It starts as zeros, which is due, and is rescan.c's to write. */
struct rescan {
    uint64_t due; /* NEVER during one */
    uint64_t began;
    uint64_t took;   /* the last one */
    uint64_t covers; /* changes up to this real time, or NEVER */
};

void rescan_begin(struct rescan *rescan, bool covers_all);
void rescan_end(struct rescan *rescan);
bool rescan_is_running(const struct rescan *rescan);

/* Whether a file with this change time is to be left for the next. What was completed before it may
 * lie in a directory that this one has passed. */
bool rescan_is_too_early(const struct rescan *rescan, struct timespec changed);

#endif
