/*
 * What the store may assume of the file system that an open directory is on. Of one that it does
 * not know, it assumes nothing.
 */
#ifndef DAEMON_STORE_FILESYSTEM_H
#define DAEMON_STORE_FILESYSTEM_H

#include <stdbool.h>

enum name_folding {
    FOLDS_NOTHING,
    MAY_FOLD_ASCII_CASE,
    MAY_FOLD_ANYTHING, /* letter case, Unicode forms, trailing dots, short names */
};

/* Whether syncfs() makes every file durable, and reports every failed write-back. */
bool filesystem_has_syncfs(int directory);

/* Which different names may lead to one file in this directory. */
enum name_folding filesystem_folding(int directory);

/* Whether this error says that a name, or what a descriptor was opened on, is no longer there. */
bool filesystem_says_gone(int error);

#endif
