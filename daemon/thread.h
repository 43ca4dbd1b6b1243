/* Starting a thread, and ending one that may be stuck. */
#ifndef DAEMON_THREAD_H
#define DAEMON_THREAD_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

/* It takes no signals, since they belong to the event loop. */
bool thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *context);

/* Waits a moment for a thread that has been told to end. False if it has not, as on a dead file
 * server: then it is left to the process's exit, and nothing that it uses may be freed. */
bool thread_join_or_abandon(pthread_t thread);

/* Waits until the condition is signalled, or clock_now() has reached the deadline. */
void thread_wait_until(pthread_cond_t *condition, pthread_mutex_t *lock, uint64_t deadline);

#endif
