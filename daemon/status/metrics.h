/* The Prometheus endpoint: GET /metrics at the address in the settings. */
#ifndef DAEMON_STATUS_METRICS_H
#define DAEMON_STATUS_METRICS_H

#include <event2/event.h>

#include "daemon/status/view.h"

struct metrics;

/* Logs why it returns NULL. */
struct metrics *metrics_new(struct event_base *base, const struct view *view);
void metrics_free(struct metrics *metrics);

#endif
