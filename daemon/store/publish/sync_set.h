/*
 * Files and directories that are to reach the disk together: a few one by one, and more by one
 * sync of the file system where that is enough.
 */
#ifndef DAEMON_STORE_PUBLISH_SYNC_SET_H
#define DAEMON_STORE_PUBLISH_SYNC_SET_H

#include <sys/stat.h>

#include "daemon/store/staging/staging.h"

#define FEW_SYNCS 8

/* It begins with only `staging` set, and is then written by sync_set.c alone. */
struct sync_set {
    struct staging *staging; /* borrowed; most of them are on its file system */
    struct {
        int fd;
        struct stat status;
    } held[FEW_SYNCS];
    size_t count;
    bool needs_syncfs;
    int error;
};

/* After the last change to it. The descriptor stays the caller's. With -1, as from an open() that
 * has just failed, the set fails with errno. */
void sync_set_add(struct sync_set *set, int fd);

/* For a directory that cannot wait. A failure also fails the set, which may have changes there: a
 * later sync would succeed without writing them. */
bool sync_set_sync_now(struct sync_set *set, int directory);

/* Leaves the set empty. False with errno if any of them may not have reached the disk. */
bool sync_set_flush(struct sync_set *set);

#endif
