/* One name in one directory: what it holds, and putting a file, link or directory there. */
#ifndef DAEMON_STORE_PLACE_H
#define DAEMON_STORE_PLACE_H

#include "daemon/inode.h"
#include "daemon/store/commit.h"

struct place {
    struct staging *staging;
    struct syncs *syncs;
    int parent;
    struct stat there; /* st_mode is 0 if the name is free */
    bool may_replace;
};

/* Gives an open file or directory the entry's mode and time, or warns that it cannot. */
void place_dress(int fd, const struct stat *there, const struct entry *entry);

/* Whether the same content is there already. */
bool place_holds(const struct place *place, const struct delivery *delivery);

/* Brings the mode and time of what is there up to date. */
void place_refresh(const struct place *place, const struct entry *entry);

/* The caller syncs the parent. */
enum outcome place_put(const struct place *place, const struct delivery *delivery);

#endif
