/*
 * Files and directories that are to reach the disk together: a few one by one, more of them by one
 * sync of the file system.
 */
#ifndef DAEMON_STORE_SYNCS_H
#define DAEMON_STORE_SYNCS_H

#include <stdbool.h>
#include <stddef.h>

enum {
    FEW_SYNCS = 8
};

/* It begins with only `root` set. */
struct syncs {
    int root; /* borrowed: a directory on the file system that most of them are on */
    int fds[FEW_SYNCS];
    size_t count;
    bool many;
    int error;
};

/* The descriptor stays the caller's. */
void syncs_add(struct syncs *syncs, int fd);

/* Leaves the set empty. False with errno on failure. */
bool syncs_run(struct syncs *syncs);

#endif
