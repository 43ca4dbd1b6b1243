/* Goes through the roots once, a step at a time: in sorted order, and a directory before its
 * contents. One thread at a time. */
#ifndef DAEMON_SUPPLY_SCAN_WALK_H
#define DAEMON_SUPPLY_SCAN_WALK_H

#include "daemon/supply/scan/local_file.h"
#include "daemon/supply/scan/roots.h"

struct walk;

/* Takes over the roots. */
struct walk *walk_new(struct roots *roots);
void walk_free(struct walk *walk);

/* The file is the caller's; NULL at the end. What cannot be read comes as a file with an error. */
struct local_file *walk_next(struct walk *walk);

#endif
