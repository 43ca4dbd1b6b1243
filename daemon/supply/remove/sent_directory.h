/*
 * The directory of move-sent: which names may be used in it, and making them durable. It remembers
 * what it has seen, so use one for a batch of files and no longer.
 *
 * The functions return a file error, and wait for the disk.
 */
#ifndef DAEMON_SUPPLY_REMOVE_SENT_DIRECTORY_H
#define DAEMON_SUPPLY_REMOVE_SENT_DIRECTORY_H

#include "daemon/supply/scan/local_file.h"

struct sent_directory;

/* Returns an errno value if files could not be moved there. With `tries` it goes by more than the
 * permissions, and makes and removes a directory. */
int sent_directory_check(const char *path, bool tries);

/* The path is borrowed. */
struct sent_directory *sent_directory_new(const char *path);

/* Removes the directories that it has made, if they have stayed empty. */
void sent_directory_free(struct sent_directory *sent);

/* Makes the directories that lead to the file's name. *is_near says whether they are on the file's
 * own device. */
int sent_directory_prepare(struct sent_directory *sent, const struct local_file *file,
                           bool *is_near);

/* Whether whatever has this path may be replaced: not if it only passes for that name. */
int sent_directory_check_name(struct sent_directory *sent, const char *path);

/* Syncs the directories that were prepared, and those that lead to them. With `all`, so that the
 * inodes of new symbolic links are covered, also the rest of their file systems. */
int sent_directory_sync(struct sent_directory *sent, bool all);

/* The same, but only if any of them is new. */
int sent_directory_sync_new(struct sent_directory *sent);

#endif
