/*
 * Follows the roots with inotify, and yields each version of each file once, when it is complete.
 * It remembers every name under the roots. One thread at a time.
 */
#ifndef DAEMON_SUPPLY_WATCH_H
#define DAEMON_SUPPLY_WATCH_H

#include "daemon/supply/roots.h"
#include "daemon/supply/source.h"

struct watch;

/* Logs why it returns NULL. */
struct watch *watch_new(void);
void watch_free(struct watch *watch);

void watch_set_roots(struct watch *watch, const struct roots *roots);

/* Yields this source's file again, unless it has already yielded a later version. */
void watch_revisit(struct watch *watch, const struct source *source);

/* Takes in what has happened. Call it when the descriptor is readable, or after watch_delay(). */
void watch_refresh(struct watch *watch);
int watch_descriptor(const struct watch *watch);
uint64_t watch_delay(const struct watch *watch);

/* NULL if nothing is ready. What cannot be read comes as a source with an error. */
struct source *watch_next(struct watch *watch);

/* Appends a source for each name that was yielded and has since gone. */
void watch_take_gone(struct watch *watch, struct source_list *gone);

#endif
