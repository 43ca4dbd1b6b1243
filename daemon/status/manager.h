/* The service manager. Without one, or without libsystemd, nothing here does anything. */
#ifndef DAEMON_STATUS_MANAGER_H
#define DAEMON_STATUS_MANAGER_H

#include <event2/event.h>

/* An assignment of sd_notify(3). */
void manager_tell(const char *state);
void manager_tell_status(const char *line);

/* A timer that feeds the watchdog, so that a stuck loop trips it; or NULL. The caller frees it. */
struct event *manager_start_watchdog(struct event_base *base);

#endif
