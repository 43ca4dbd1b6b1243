/*
 * Follows the roots with inotify, and yields each version of each file once, when it is complete.
 * It remembers every name under the roots. One thread at a time; the files that it gives are the
 * caller's.
 */
#ifndef DAEMON_SUPPLY_SCAN_WATCH_H
#define DAEMON_SUPPLY_SCAN_WATCH_H

#include "daemon/supply/scan/local_file.h"
#include "daemon/supply/scan/roots.h"

struct watch;

/* Logs why it returns NULL. */
struct watch *watch_new(const struct settings *settings, const struct roots *roots);
void watch_free(struct watch *watch);

/* In place of the earlier ones. It keeps no pointer to them. */
void watch_set_roots(struct watch *watch, const struct roots *roots);

/* Will yield this file again, unless it has already yielded a later version. If its error is
 * FILE_WAS_BLOCKED or FILE_WAS_CHANGED, that is after a pause which grows each time. */
void watch_retry(struct watch *watch, const struct local_file *file);

/* Takes in what has happened. Call it when the descriptor is readable, or after watch_delay(). */
void watch_refresh(struct watch *watch);
int watch_descriptor(const struct watch *watch);
uint64_t watch_delay(const struct watch *watch);

/* NULL if nothing is ready. What cannot be read comes as a file with an error. */
struct local_file *watch_next(struct watch *watch);

/* A local_file for each name that was yielded and has gone since the last call. */
struct deque watch_take_gone(struct watch *watch);

#endif
