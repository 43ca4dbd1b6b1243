#include "daemon/thread.h"

#include <signal.h>
#include <stdio.h>

#include "daemon/clock.h"

#define JOIN_PATIENCE SECOND

static struct timespec timespec_of(uint64_t time)
{
    return (struct timespec){(time_t)(time / SECOND), (long)(time % SECOND * 1000)};
}

/* A thread inherits the signal mask. */
bool thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *context)
{
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    bool started = pthread_create(thread, NULL, run, context) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);

    char short_name[16];
    snprintf(short_name, sizeof short_name, "%s", name);
    if (started)
        pthread_setname_np(*thread, short_name);
    return started;
}

bool thread_join_or_abandon(pthread_t thread)
{
    struct timespec deadline = timespec_of(clock_now() + JOIN_PATIENCE);
    if (pthread_clockjoin_np(thread, NULL, CLOCK_MONOTONIC, &deadline) == 0)
        return true;
    pthread_detach(thread);
    return false;
}

void thread_wait_until(pthread_cond_t *condition, pthread_mutex_t *lock, uint64_t deadline)
{
    struct timespec time = timespec_of(deadline);
    pthread_cond_clockwait(condition, lock, CLOCK_MONOTONIC, &time);
}
