/* Threads for the supply. A want of one ends the process, as a want of memory does. */
#ifndef DAEMON_SUPPLY_UTIL_THREADS_H
#define DAEMON_SUPPLY_UTIL_THREADS_H

#include <stdlib.h>

#include "daemon/log.h"
#include "daemon/worker.h"

static inline struct worker *must_start_worker(struct event_base *base, const char *name)
{
    struct worker *worker = worker_new(base, name);
    if (worker)
        return worker;
    log_line(SEVERITY_ERROR, "cannot start a thread");
    _Exit(EXIT_FAILURE);
}

#endif
