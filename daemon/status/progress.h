/*
 * Shows the headline as it changes, at the foot of a terminal and to the service manager. Without a
 * terminal, a process that has an end logs it now and then while it is at work, changed or not. No
 * timer runs while the process is idle.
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
