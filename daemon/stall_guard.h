/*
 * Notices when an event loop stops turning. A thread rings the loop now and then, and adds up the
 * time for which the loop's thread computes or sleeps without answering. Time in which it waits for
 * a processor, or is stopped by a signal or a debugger, does not count.
 *
 * A long stall is a warning. If $FRESHET_STALL_LIMIT is set, as it is in tests, one of so many
 * milliseconds aborts the process, in the thread that is at fault.
 */
#ifndef DAEMON_STALL_GUARD_H
#define DAEMON_STALL_GUARD_H

#include <event2/event.h>

struct stall_guard;

/* For loops that run on the calling thread. NULL on failure. */
struct stall_guard *stall_guard_new(void);
void stall_guard_free(struct stall_guard *guard);

/* The loop is about to run, and has returned. Only the time between these is watched. */
void stall_guard_enter(struct stall_guard *guard, struct event_base *base);
void stall_guard_leave(struct stall_guard *guard);

#endif
