#include "daemon/stall_guard.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/phrase.h"
#include "daemon/thread.h"

/* Seldom enough to leave an idle process at rest, and yet in time before a unit's watchdog. */
#define USUAL_PERIOD (10 * SECOND)
#define USUAL_LIMIT (5 * SECOND)

enum {
    CHECKS_IN_A_LIMIT = 8 /* if that is fatal */
};

struct stall_guard {
    uint64_t limit;
    uint64_t period;
    bool is_fatal;

    pthread_t loop_thread;
    clockid_t loop_clock;
    int loop_stat; /* its /proc/thread-self/stat, or -1 */
    int bell;
    struct event *bell_event;
    atomic_bool is_inside;
    atomic_bool has_answered;

    pthread_t thread;
    int stop; /* an eventfd, like the bell */

    /* The guard's thread's own. */
    uint64_t computed; /* by the loop's thread, as of the last check */
    uint64_t stalled;
    bool has_warned;
};

/* The state follows the name, which may hold any character (proc(5)). */
static bool loop_is_asleep(const struct stall_guard *guard)
{
    char text[64] = "";
    const char *name_end =
        pread(guard->loop_stat, text, sizeof text - 1, 0) > 0 ? strrchr(text, ')') : NULL;
    return name_end && name_end[1] && (name_end[2] == 'S' || name_end[2] == 'D');
}

static void raise_alarm(struct stall_guard *guard)
{
    struct phrase time = phrase_duration(guard->stalled);
    guard->has_warned = true;
    if (!guard->is_fatal) {
        log_line(SEVERITY_WARNING, "the event loop has stalled for %s; packets may be lost",
                 time.text);
        return;
    }
    log_line(SEVERITY_ERROR, "the event loop has stalled for %s; aborting", time.text);
    log_close();
    pthread_kill(guard->loop_thread, SIGABRT);
}

/* A sleep counts as one period however late the check is, since the whole process may have stood
 * still. */
static void check(struct stall_guard *guard)
{
    uint64_t before = guard->computed;
    guard->computed = clock_read(guard->loop_clock);
    if (atomic_exchange(&guard->has_answered, false) || !guard->is_inside) {
        if (guard->has_warned)
            log_line(SEVERITY_INFO, "the event loop runs again");
        guard->has_warned = false;
        guard->stalled = 0;
        eventfd_write(guard->bell, 1);
        return;
    }
    guard->stalled += loop_is_asleep(guard) ? guard->period : guard->computed - before;
    if (guard->stalled >= guard->limit && !guard->has_warned && !guard->has_answered)
        raise_alarm(guard);
}

static void *watch(void *context)
{
    struct stall_guard *guard = context;
    struct pollfd stop = {.fd = guard->stop, .events = POLLIN};
    while (poll(&stop, 1, (int)divide_up(guard->period, MILLISECOND)) <= 0)
        check(guard);
    return NULL;
}

static void on_bell(evutil_socket_t fd, short what, void *context)
{
    (void)what;
    struct stall_guard *guard = context;
    eventfd_t rings;
    eventfd_read(fd, &rings);
    guard->has_answered = true;
}

void stall_guard_enter(struct stall_guard *guard, struct event_base *base)
{
    guard->bell_event = event_new(base, guard->bell, EV_READ | EV_PERSIST, on_bell, guard);
    guard->has_answered = true;
    guard->is_inside = guard->bell_event && event_add(guard->bell_event, NULL) == 0;
}

void stall_guard_leave(struct stall_guard *guard)
{
    guard->is_inside = false;
    event_free_if_any(guard->bell_event);
    guard->bell_event = NULL;
}

static void release(struct stall_guard *guard)
{
    io_close(&guard->bell);
    io_close(&guard->stop);
    io_close(&guard->loop_stat);
    free(guard);
}

struct stall_guard *stall_guard_new(void)
{
    struct stall_guard *guard = malloc(sizeof *guard);
    if (!guard)
        return NULL;
    const char *text = getenv("FRESHET_STALL_LIMIT");
    uint64_t limit = text ? min64(strtoull(text, NULL, 10), UINT32_MAX) * MILLISECOND : 0;
    *guard = (struct stall_guard){
        .limit = limit ? limit : USUAL_LIMIT,
        .period = limit ? limit / CHECKS_IN_A_LIMIT : USUAL_PERIOD,
        .is_fatal = limit > 0,
        .loop_thread = pthread_self(),
        .loop_stat = open("/proc/thread-self/stat", O_RDONLY | O_CLOEXEC),
        .bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
        .stop = eventfd(0, EFD_CLOEXEC),
    };
    if (guard->bell >= 0 && guard->stop >= 0 &&
        pthread_getcpuclockid(guard->loop_thread, &guard->loop_clock) == 0 &&
        thread_start(&guard->thread, "guard", watch, guard))
        return guard;
    release(guard);
    return NULL;
}

void stall_guard_free(struct stall_guard *guard)
{
    if (!guard)
        return;
    eventfd_write(guard->stop, 1);
    pthread_join(guard->thread, NULL);
    release(guard);
}
