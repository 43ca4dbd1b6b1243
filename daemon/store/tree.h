/* The receive directory: finding a name in it without following links, and making changes last. */
#ifndef DAEMON_STORE_TREE_H
#define DAEMON_STORE_TREE_H

#include <sys/stat.h>

#include "daemon/store/io.h"

enum {
    FEW_SYNCS = 8
};

struct tree {
    int root;
    dev_t device;
    char *path;  /* absolute */
    int staging; /* borrowed: no name may lead there */
};

/* Files and directories that are to reach the disk together: a few one by one, more of them by one
 * sync of the file system. It begins with only its tree set. */
struct syncs {
    const struct tree *tree;
    int fds[FEW_SYNCS];
    size_t count;
    bool many;
    int error;
};

/* The descriptor stays the caller's. */
void syncs_add(struct syncs *syncs, int fd);

/* Leaves the set empty. False with errno on failure. */
bool syncs_run(struct syncs *syncs);

/* Makes the directory and its parents if need be. Whatever the result, tree_close() follows. */
bool tree_open(struct tree *tree, const char *path);
void tree_close(struct tree *tree);

const char *tree_leaf(const char *path);

/* Opens the directory that holds the entry, or returns -1 with errno. With `made`, the missing
 * directories are made, and those that changed are added to it. */
int tree_open_parent(const struct tree *tree, const struct entry *entry, struct syncs *made);

/* Logs why tree_open_parent() has failed. */
enum outcome tree_failure(const char *path);

/* Opens a regular file to read, and nothing else; or returns -1. */
int tree_open_regular(int parent, const char *leaf, struct stat *status);

void tree_set_mtime(int fd, struct timespec mtime);

#endif
