#include "daemon/supply/watch/rescan.h"

#include "daemon/clock.h"
#include "daemon/supply/scan/timestamps.h"

#define LEAST_INTERVAL SECOND

enum {
    SHARE = 32 /* the time between two, over that of one */
};

void rescan_begin(struct rescan *rescan, bool covers_all)
{
    rescan->due = NEVER;
    rescan->began = clock_now();
    rescan->covers = covers_all ? NEVER : clock_read(CLOCK_REALTIME) - TIMESTAMPS_FINE_TICK;
}

/* One that was slow, since a server was away, must not put off the next for days. */
void rescan_end(struct rescan *rescan)
{
    uint64_t now = clock_now();
    uint64_t took = now - rescan->began;
    rescan->due = now + max64(LEAST_INTERVAL, SHARE * min64(took, rescan->took));
    rescan->took = took;
}

bool rescan_is_running(const struct rescan *rescan)
{
    return rescan->due == NEVER;
}

/* A time in the future is by another clock. */
bool rescan_is_too_early(const struct rescan *rescan, struct timespec changed)
{
    uint64_t time = clock_microseconds(changed);
    return time > rescan->covers && time <= clock_read(CLOCK_REALTIME);
}
