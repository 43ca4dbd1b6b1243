/*
 * Shows the headline as it changes: at the foot of a terminal, to the service manager, or else now
 * and then in the log of a process that has an end. It has no timer running while nothing happens.
 */
#ifndef DAEMON_STATUS_PROGRESS_H
#define DAEMON_STATUS_PROGRESS_H

#include <event2/event.h>

#include "daemon/status/manager.h"
#include "daemon/status/view.h"

struct progress;

struct progress *progress_new(struct event_base *base, struct view *view, struct manager *manager);
void progress_free(struct progress *progress);

void progress_show(struct progress *progress);

/* Something has happened, so show it soon. */
void progress_note_activity(struct progress *progress);

#endif
