/* The receive directory: finding a name in it without following links. */
#ifndef DAEMON_STORE_TREE_H
#define DAEMON_STORE_TREE_H

#include <sys/stat.h>

#include "daemon/store/outcome.h"
#include "daemon/store/syncs.h"

struct tree {
    int root;
    char *path;  /* absolute */
    int staging; /* borrowed: no name may lead there */
};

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
