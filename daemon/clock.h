/* The daemon's time: microseconds on the monotonic clock, which is also the event loop's. */
#ifndef DAEMON_CLOCK_H
#define DAEMON_CLOCK_H

#include <event2/event.h>
#include <time.h>

#include "proto/base.h"

static inline uint64_t clock_microseconds(struct timespec time)
{
    return (uint64_t)time.tv_sec * SECOND + (uint64_t)time.tv_nsec / 1000;
}

static inline uint64_t clock_read(clockid_t clock)
{
    struct timespec time;
    clock_gettime(clock, &time);
    return clock_microseconds(time);
}

static inline uint64_t clock_now(void)
{
    return clock_read(CLOCK_MONOTONIC);
}

/* Sets a timer for a moment, which may be past or NEVER. */
static inline void clock_wake_at(struct event *timer, uint64_t deadline)
{
    if (deadline == NEVER) {
        event_del(timer);
        return;
    }
    uint64_t delay = deadline - min64(deadline, clock_now());
    event_add(timer, &(struct timeval){(time_t)(delay / SECOND), (suseconds_t)(delay % SECOND)});
}

static inline void event_free_if_any(struct event *event)
{
    if (event)
        event_free(event);
}

#endif
