/*
 * Names in the receive directory: reaching one without following a link, telling what it holds,
 * putting a file, link or directory there in one step, and making that last. It keeps no state,
 * and the rules for what may replace what are the caller's.
 */
#ifndef DAEMON_STORE_PUBLISH_TREE_H
#define DAEMON_STORE_PUBLISH_TREE_H

#include "daemon/store/publish/publication.h"

#define FEW_SYNCS 8

/* Files and directories that are to reach the disk together: a few one by one, more of them by one
 * sync of the file system. It begins with only `root` set, and is then written by tree.c alone. */
struct sync_set {
    int root; /* borrowed: a directory on the file system that most of them are on */
    int fds[FEW_SYNCS];
    size_t count;
    bool needs_syncfs;
    int error; /* of the last sync that failed */
};

/* An entry's name, in its open directory. All of it is borrowed. */
struct tree_name {
    struct staging *staging;
    struct sync_set *syncs; /* gets what is changed, but for the parent */
    int parent;
    const char *leaf;
    struct stat there; /* st_mode is 0 if the name is free */
    bool may_replace;
};

/* The descriptor stays the caller's. */
void sync_set_add(struct sync_set *set, int fd);

/* Leaves the set empty. False with errno on failure. */
bool sync_set_flush(struct sync_set *set);

/* The S_IFMT bits of what the entry becomes, or 0 if it takes no name. */
mode_t tree_format(const struct entry *entry);

const char *tree_leaf(const char *path);

/* Opens the directory that holds the entry, or returns -1 with errno, for tree_failure() to log.
 * With `made`, the missing directories are made, and those that changed are added to it. */
int tree_open_parent(int root, const struct staging *staging, const struct entry *entry,
                     struct sync_set *made);
struct result tree_failure(const char *path);

/* Opens a name to read if it has this format, and else returns -1. */
int tree_open_leaf(int parent, const char *leaf, mode_t format, struct stat *status);

/* Gives a directory back the time that it had before a name in it was changed. */
void tree_restore_mtime(int directory, const struct stat *before);

/* Cuts staged content to its size, gives it its attributes, and adds it to the set. */
struct result tree_prepare(const struct publication *publication, struct sync_set *syncs);

/* Whether the file that a finding is about still has the name, and has not changed. */
bool tree_is_as_found(const struct tree_name *name, const struct publication *publication);

/* Whether the same content is there already. Its attributes may then be brought up to date. */
bool tree_holds(const struct tree_name *name, const struct publication *publication);
void tree_update_attributes(const struct tree_name *name, const struct entry *entry);

/* Content has been prepared and synced. False with errno, which is EEXIST if something has appeared
 * that may not be replaced. */
bool tree_put(const struct tree_name *name, const struct publication *publication);

#endif
