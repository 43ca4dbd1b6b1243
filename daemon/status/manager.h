/* The service manager, which hears of our state and watches over the event loop (sd_notify(3)). */
#ifndef DAEMON_STATUS_MANAGER_H
#define DAEMON_STATUS_MANAGER_H

#include <event2/event.h>

struct manager;

/* NULL without a manager or without libsystemd, and then the other calls do nothing. It feeds the
 * watchdog from the loop, so that a stuck loop trips it. */
struct manager *manager_new(struct event_base *base);
void manager_free(struct manager *manager);

/* These do not wait for the manager. */
void manager_tell(struct manager *manager, const char *assignment);
void manager_tell_status(struct manager *manager, const char *line);

#endif
