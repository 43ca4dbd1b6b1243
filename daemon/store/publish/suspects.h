/*
 * The paths whose sync has failed. Linux then marks their pages clean, so that reading and a second
 * sync both succeed. A suspect is therefore never found in place: it has to be published again.
 *
 * Each is an empty file in the staging directory, where other receivers and later ones see it. That
 * needs no sync, since it only has to last as long as the page cache. Any thread may call these.
 */
#ifndef DAEMON_STORE_PUBLISH_SUSPECTS_H
#define DAEMON_STORE_PUBLISH_SUSPECTS_H

#include <stdatomic.h>

#include "daemon/store/staging/staging.h"

/* It begins with only `staging` set, and is then written by suspects.c alone. */
struct suspects {
    struct staging *staging;
    atomic_bool all; /* one could not be recorded in any way */
};

void suspects_add(struct suspects *suspects, const char *path);

/* A failed sync of a directory or a file system also costs what other programs, or a receiver that
 * was killed, had left unsynced there. This adds everything that has changed lately. */
void suspects_add_recent(struct suspects *suspects);

void suspects_remove(struct suspects *suspects, const char *path);
bool suspects_include(const struct suspects *suspects, const char *path, const struct stat *status);

/* Makes later reads of the open file come from the disk. If that fails, the path is a suspect. */
void suspects_bypass_cache(struct suspects *suspects, const char *path, int fd);

#endif
