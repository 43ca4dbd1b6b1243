/* The guard that guarded_loop.c puts on every loop, with a short limit. */
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "tests/support/unit.h"

enum {
    LIMIT_MILLISECONDS = 200
};

static void sleep_for_ever(evutil_socket_t fd, short what, void *base)
{
    (void)fd, (void)what, (void)base;
    pause();
}

static void compute_for_ever(evutil_socket_t fd, short what, void *base)
{
    (void)fd, (void)what, (void)base;
    while (clock_now() != NEVER)
        continue;
}

static void end_loop(evutil_socket_t fd, short what, void *base)
{
    (void)fd, (void)what;
    event_base_loopbreak(base);
}

/* The loop then idles, so that the guard has its turn. */
static void stop_process(evutil_socket_t fd, short what, void *base)
{
    (void)fd, (void)what;
    raise(SIGSTOP);
    struct timeval idle = {0, 3L * LIMIT_MILLISECONDS * 1000};
    event_base_once(base, -1, EV_TIMEOUT, end_loop, base, &idle);
}

static void run_loop(event_callback_fn callback)
{
    setenv("FRESHET_STALL_LIMIT", "200", 1);
    struct event_base *base = event_base_new();
    event_base_once(base, -1, EV_TIMEOUT, callback, base, NULL);
    event_base_dispatch(base);
    event_base_free(base);
}

START_TEST(a_loop_that_sleeps_or_computes_fails_its_test)
{
    run_loop(_i ? sleep_for_ever : compute_for_ever);
}
END_TEST

START_TEST(a_process_that_is_stopped_or_idle_has_not_stalled)
{
    pid_t child = fork();
    if (child == 0) {
        run_loop(stop_process);
        _exit(EXIT_SUCCESS);
    }
    int status;
    ck_assert(waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status));
    poll(NULL, 0, 3 * LIMIT_MILLISECONDS);
    kill(child, SIGCONT);
    ck_assert_int_eq(waitpid(child, &status, 0), child);
    ck_assert_int_eq(status, 0);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test_raise_signal(tests, a_loop_that_sleeps_or_computes_fails_its_test, SIGABRT,
                                     0, 2);
    tcase_add_test(tests, a_process_that_is_stopped_or_idle_has_not_stalled);
}
