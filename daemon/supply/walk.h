/* One pass over the roots, on demand: in sorted order, and a directory before its contents. */
#ifndef DAEMON_SUPPLY_WALK_H
#define DAEMON_SUPPLY_WALK_H

#include "daemon/supply/roots.h"
#include "daemon/supply/source.h"

struct walk;

/* Takes over the roots. */
struct walk *walk_new(struct roots *roots);
void walk_free(struct walk *walk);

/* NULL at the end. What cannot be read comes as a source with an error. */
struct source *walk_next(struct walk *walk);

#endif
