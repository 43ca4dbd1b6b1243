/* Prepares the codes of matrices that come from the network, on a thread. */
#ifndef DAEMON_CODE_WORKER_H
#define DAEMON_CODE_WORKER_H

#include <event2/event.h>

#include "proto/receive/code_cache.h"

struct code_worker;

/* `changed` follows each answer. NULL for want of memory. */
struct code_worker *code_worker_new(struct event_base *base, void (*changed)(void *context),
                                    void *context);

/* Cuts its work short, and gives no more answers. It comes before the codes are freed. */
void code_worker_free(struct code_worker *codes);

struct code_preparer code_worker_preparer(struct code_worker *codes);

#endif
