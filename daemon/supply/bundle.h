/* Packs small files, directories and links into tar archives: the same files, the same bytes. */
#ifndef DAEMON_SUPPLY_BUNDLE_H
#define DAEMON_SUPPLY_BUNDLE_H

#include "daemon/supply/source.h"

struct bundler;

struct bundler *bundler_new(void);
void bundler_free(struct bundler *bundler);

bool bundler_suits(const struct source *source);
bool bundler_is_full(const struct bundler *bundler);

/* Takes over a source that suits, unless it returns a source's error. Not when full. */
int bundler_add(struct bundler *bundler, struct source *source);

/* The bundle of what was added, or NULL if that is nothing. Its bytes are in memory that the next
 * bundler_add() overwrites, unless it has an error. Its members are sound in any case. */
struct source *bundler_finish(struct bundler *bundler);

#endif
