/*
 * Names in the receive directory: reaching one without following a link, telling what it holds,
 * putting a file, link or directory there in one step, and making that last. It keeps no state,
 * and the rules for what may replace what are the caller's.
 */
#ifndef DAEMON_STORE_PUBLISH_TREE_H
#define DAEMON_STORE_PUBLISH_TREE_H

#include "daemon/store/publish/publication.h"
#include "daemon/store/publish/spelling.h"
#include "daemon/store/publish/suspects.h"
#include "daemon/store/publish/sync_set.h"

/* The receive directory. All of it is borrowed. */
struct tree {
    const char *path; /* by which users reach it; NULL for a private folder */
    int root;
    struct staging *staging;
    struct suspects *suspects;
    struct spelling *spelling;
};

/* An entry's name, in its open directory. All of it is borrowed. */
struct tree_name {
    const struct tree *tree;
    int parent;
    const char *leaf;
    struct stat there;      /* st_mode is 0 if the name is free */
    struct sync_set *syncs; /* of the commit, for tree_put() */
};

/* 0 if the path still leads to the root, ENOENT if not, or another error. */
int tree_check_place(const struct tree *tree);

/* The S_IFMT bits of what the entry becomes, or 0 if it takes no name. */
mode_t tree_format(const struct entry *entry);

const char *tree_leaf(const char *path);
struct open_directory tree_parent(const struct entry *entry, int fd);

/* These open the directory that holds the entry, or return -1 with errno. The first only looks, and
 * is for any thread. The second checks the spelling of the directories on the way, adds all but the
 * last to the set, and with `first_made` makes those that are missing and sets it to the first such
 * part. */
int tree_open_parent(const struct tree *tree, const struct entry *entry);
int tree_enter_parent(const struct tree *tree, const struct entry *entry, struct sync_set *syncs,
                      const char **first_made);

/* Like result_failure(), for the errors of those two and of spelling.h. */
struct result tree_failure(const char *path, const char *action);

/* Opens a name to read if it has this format, and else returns -1 with errno. */
int tree_open_leaf(int parent, const char *leaf, mode_t format, struct stat *status);

/* Gives a directory back the time that it had before a name in it was changed. */
void tree_restore_mtime(int directory, const struct stat *before);

/* Removes the entry if it took a free name, and the directories that were made for it if they are
 * empty. Returns whether the entry is gone. */
bool tree_take_back(const struct tree *tree, const struct publication *publication);

/* Cuts staged content to its size, and gives it its attributes. */
struct result tree_prepare(const struct publication *publication, bool starts_writeback);

/* Whether the file that a finding is about still has the name, and has not changed. */
bool tree_is_as_found(const struct tree_name *name, const struct publication *publication);

/* Whether the same content is there already. */
bool tree_holds(const struct tree_name *name, const struct publication *publication);

/* The last two add what must be synced to the set, but for the parent, and are false with errno. */

/* Takes what is there for the entry. With `updates`, it gets the entry's attributes. */
bool tree_adopt(const struct tree_name *name, const struct entry *entry, bool updates,
                struct sync_set *syncs);

/* Content has been prepared and synced. EEXIST if the name was free, and no longer is. */
bool tree_put(const struct tree_name *name, const struct publication *publication);

enum tree_verdict {
    TREE_WAS_PUT,
    TREE_WAS_NOT_PUT,
    TREE_CANNOT_TELL,
};

/* After a crash: whether tree_put() has given a pinned file its name, even if it has been taken
 * from there since. *there is what has that name now, or zeros. */
enum tree_verdict tree_was_put(const struct tree *tree, const char *path,
                               const struct staged_file *pin, struct stat *there);

#endif
