/*
 * Which item carries each name at present, so that a later version can displace it. It borrows the
 * items, and holds no memory while it is empty. One thread at a time.
 */
#ifndef DAEMON_SUPPLY_NAME_INDEX_H
#define DAEMON_SUPPLY_NAME_INDEX_H

#include "daemon/supply/pack/packer.h"
#include "daemon/supply/util/set.h"

struct name_index {
    struct set by_name;
};

void name_index_init(struct name_index *index);

/* Enters the names of the item's files, which no other item may have, under the caller's handle. */
void name_index_add(struct name_index *index, const struct packed_item *item, void *handle);

/* Does nothing if the item is not there. */
void name_index_remove(struct name_index *index, const struct packed_item *item);

/* The handle of the item that has this file's name, or NULL. Two watched paths may share a name, so
 * the second function also asks for the same path. */
void *name_index_find_name(const struct name_index *index, const struct local_file *file);
void *name_index_find_file(const struct name_index *index, const struct local_file *file);

#endif
