/*
 * The way from the event loop to the disk thread: symbols and requests, in batches that keep their
 * order. A batch leaves when it is full, or soon after the thread has run out of work. All calls
 * are for the event loop.
 */
#ifndef DAEMON_STORE_STAGING_WRITE_QUEUE_H
#define DAEMON_STORE_STAGING_WRITE_QUEUE_H

#include <sys/queue.h>

#include "daemon/store/staging/slots.h"
#include "daemon/worker.h"

/* A file as the queue sees it. The caller sets the first three fields, and zeros the rest. After
 * its first failure the file's symbols and requests are skipped. failed() is then called on the
 * event loop, before done() of those requests. */
struct write_target {
    struct slots *slots;
    size_t symbol_size;
    void (*failed)(struct write_target *target, struct result failure);

    struct result failure;
    SLIST_ENTRY(write_target) link;
};

/* Work that must follow the symbols before it. Likewise, the caller sets the first three fields. */
struct disk_request {
    struct write_target *target;                            /* NULL if no failure is to skip it */
    struct result (*perform)(struct disk_request *request); /* on the disk thread */
    void (*done)(struct disk_request *request);             /* even if it was skipped */

    size_t symbols_before;
    STAILQ_ENTRY(disk_request) link;
};

struct write_queue;

/* The buffers take at most `memory`, and only as they are needed. The event `written` is made
 * active after each batch. It and the worker are borrowed. NULL for want of memory. */
struct write_queue *write_queue_new(struct event_base *base, struct worker *disk, uint64_t memory,
                                    struct event *written);
void write_queue_free(struct write_queue *queue);

/* Copies the symbol, padding a short one with zeros. False if every buffer is in use. The target
 * must last until a later request is done. */
bool write_queue_symbol(struct write_queue *queue, struct write_target *target,
                        const struct placement *placement, struct span symbol);

/* Borrows the request until its done(). */
void write_queue_request(struct write_queue *queue, struct disk_request *request);

/* Waits until all is done, and returns whether there was anything. */
bool write_queue_drain(struct write_queue *queue);

/* The share of the buffers that wait for the disk, from 0 to 1. */
double write_queue_backlog(const struct write_queue *queue);

/* Gives back the buffers if most of them have not been used since the last call. */
void write_queue_trim(struct write_queue *queue);

#endif
