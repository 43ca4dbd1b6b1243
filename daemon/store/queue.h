/*
 * The way from the event loop to the disk thread: symbols and requests, in batches that keep their
 * order. A batch leaves when it is full, or soon after the thread has run out of work.
 */
#ifndef DAEMON_STORE_QUEUE_H
#define DAEMON_STORE_QUEUE_H

#include "daemon/store/body.h"
#include "daemon/worker.h"

/* A body as the queue sees it. After its first failure, its symbols and requests are skipped. */
struct queued_body {
    struct body body;
    enum outcome failure;
    SLIST_ENTRY(queued_body) failed;
};

struct disk_request {
    struct queued_body *queued; /* or NULL, if no failure is to skip it */
    enum outcome (*run)(struct disk_request *request);
    void (*done)(struct disk_request *request); /* even if it was skipped */
    size_t symbols_before;
    STAILQ_ENTRY(disk_request) link;
};

/* Called on the event loop. */
struct queue_host {
    void *context;
    void (*failed)(struct queued_body *queued); /* before done() of the requests that it spoiled */
    void (*progressed)(void *context);
};

struct write_queue;

/* The buffers take at most `memory`, and only as they are needed. */
struct write_queue *queue_new(struct event_base *base, struct worker *worker, uint64_t memory,
                              struct queue_host host);
void queue_free(struct write_queue *queue);

/* False if every buffer is in use. */
bool queue_symbol(struct write_queue *queue, struct queued_body *queued,
                  const struct placement *place, struct span symbol);
void queue_request(struct write_queue *queue, struct disk_request *request);

/* Waits until all is done, and returns whether there was anything. */
bool queue_drain(struct write_queue *queue);

double queue_backlog(const struct write_queue *queue);

/* Gives back the buffers if most of them have not been used since the last call. */
void queue_trim(struct write_queue *queue);

#endif
