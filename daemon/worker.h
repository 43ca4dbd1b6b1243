/* A thread that runs jobs in order, so that the event loop never blocks. */
#ifndef DAEMON_WORKER_H
#define DAEMON_WORKER_H

#include <event2/event.h>
#include <stdbool.h>
#include <sys/queue.h>

/* Embed it in the job's own data, which is the worker's from submission until done(). */
struct job {
    void (*run)(struct job *job);  /* on the worker's thread */
    void (*done)(struct job *job); /* afterwards, on the event loop, in the same order */
    STAILQ_ENTRY(job) link;
};

struct worker;

struct worker *worker_new(struct event_base *base, const char *name);

/* Runs the jobs that are queued, and calls their done(), until none is left. */
void worker_drain(struct worker *worker);

/* Drains first. */
void worker_free(struct worker *worker);

/* In place of worker_free(): starts no more jobs, and calls no more done(). False if the running
 * job is stuck, and then its data must never be freed. */
bool worker_abandon(struct worker *worker);

/* From the event loop only. An urgent job goes ahead of all that are not. */
void worker_submit(struct worker *worker, struct job *job);
void worker_submit_urgent(struct worker *worker, struct job *job);

#endif
