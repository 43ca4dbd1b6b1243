/*
 * Keeps apart the names that a file system folds together, as exFAT does "Makefile" and "makefile".
 * Each has rules of its own, so none is imitated: a name that leads to a file must be in the
 * directory's listing, byte for byte. On a file system that folds nothing, nothing is listed.
 *
 * All calls are for the publishing thread. Those that check are false with errno, which is ENOTUNIQ
 * for a name that is folded.
 */
#ifndef DAEMON_STORE_PUBLISH_SPELLING_H
#define DAEMON_STORE_PUBLISH_SPELLING_H

#include "daemon/store/staging/staging.h"

struct spelling;

/* An open directory. Its path is the first `length` bytes, and is relative to the receive
 * directory. */
struct open_directory {
    int fd;
    const char *path;
    size_t length;
};

/* It borrows the staging directory. NULL for want of memory. */
struct spelling *spelling_new(struct staging *staging);
void spelling_free(struct spelling *spelling);

/* The other calls come between these two. Meanwhile, no other receiver of this directory publishes.
 */
void spelling_lock(struct spelling *spelling);
void spelling_unlock(struct spelling *spelling);

/* For a name that leads to something: whether that has this very name. */
bool spelling_check_existing(struct spelling *spelling, struct open_directory directory,
                             const char *name);

/* For a free name: whether the file system will store it as it is. */
bool spelling_check_new(struct spelling *spelling, struct open_directory directory,
                        const char *name);

/* The caller's own changes, which cost no new listing: a name that it has made, and the end of its
 * work in the directory. */
void spelling_note_name(struct spelling *spelling, struct open_directory directory,
                        const char *name);
void spelling_note_times(struct spelling *spelling, struct open_directory directory);

#endif
