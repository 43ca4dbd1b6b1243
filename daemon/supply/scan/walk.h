/*
 * Finds the files to send when nothing is watched: in sorted order, and a directory before its
 * contents. If any may have priority, it goes through the tree for those first. What cannot be read
 * comes as a file with an error. One thread at a time; the files that it gives are the caller's.
 */
#ifndef DAEMON_SUPPLY_SCAN_WALK_H
#define DAEMON_SUPPLY_SCAN_WALK_H

#include "conf/settings.h"
#include "daemon/supply/scan/local_file.h"

struct walk;

/* Logs why it returns NULL. */
struct walk *walk_new(const struct settings *settings);
void walk_free(struct walk *walk);

/* Adds the next file to the list, after any directories that must go with it. False at the end. */
bool walk_next(struct walk *walk, struct deque *files);

/* What is there now, in place of a file that has changed. */
struct local_file *walk_again(const struct walk *walk, const struct local_file *earlier);

#endif
