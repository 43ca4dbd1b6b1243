/* Tells when interfaces, addresses or routes have changed, without polling. */
#ifndef DAEMON_NET_LINK_WATCH_H
#define DAEMON_NET_LINK_WATCH_H

#include <event2/event.h>
#include <stdbool.h>

struct link_watch;

/* A run of changes makes one call. Logs why it returns NULL; the caller can do without. */
struct link_watch *link_watch_new(struct event_base *base, void (*changed)(void *context),
                                  void *context);
void link_watch_free(struct link_watch *watch);

/* During that call: whether this interface may have been deleted, and so have lost its groups, even
 * if one with its index is there now. */
bool link_watch_saw_removal(const struct link_watch *watch, unsigned index);

#endif
