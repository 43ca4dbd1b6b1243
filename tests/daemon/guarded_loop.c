/* Linked into every test of the daemon, so that a stall of any event loop aborts it. */
#include <stdlib.h>
#include <unistd.h>

#include "daemon/stall_guard.h"
#include "tests/support/unit.h"

/* NOLINTBEGIN(bugprone-reserved-identifier, readability-identifier-naming) */
int __real_event_base_loop(struct event_base *base, int flags);
int __wrap_event_base_loop(struct event_base *base, int flags);
int __wrap_event_base_dispatch(struct event_base *base);

/* A child of fork() has no threads, so it needs a guard of its own. */
int __wrap_event_base_loop(struct event_base *base, int flags)
{
    static struct stall_guard *guard;
    static pid_t guarded;
    if (guarded != getpid()) {
        setenv("FRESHET_STALL_LIMIT", "2000", 0);
        guard = stall_guard_new();
        ck_assert_ptr_nonnull(guard);
        guarded = getpid();
    }
    stall_guard_enter(guard, base);
    int result = __real_event_base_loop(base, flags);
    stall_guard_leave(guard);
    return result;
}

int __wrap_event_base_dispatch(struct event_base *base)
{
    return __wrap_event_base_loop(base, 0);
}
/* NOLINTEND(bugprone-reserved-identifier, readability-identifier-naming) */
