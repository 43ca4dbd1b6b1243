/* A file's attributes outside the protocol: in its inode, and in the tar header of a bundle. */
#ifndef DAEMON_INODE_H
#define DAEMON_INODE_H

#include <sys/stat.h>

#include "proto/entry.h"

struct attributes inode_attributes(const struct stat *status);

struct timespec inode_mtime(const struct entry *entry);

/* The permissions for a new inode. A directory always lets its owner in, or it could not be
 * filled. */
mode_t inode_mode(const struct entry *entry);

/* Whether the inode has every attribute that the entry gives. */
bool inode_matches(const struct stat *status, const struct entry *entry);

/* Gives an open file or directory all the entry's attributes that it can take. `status` is NULL for
 * a new inode, which gets defaults for those that the entry lacks. Returns NULL, or the name of one
 * that failed, with errno. */
const char *inode_apply(int fd, const struct stat *status, const struct entry *entry);

/* A symbolic link cannot be opened, and not every file system lets it have attributes. */
void inode_apply_to_link(int parent, const char *name, const struct entry *entry);

/* Only with bundles, and after libarchive_load(). The header has its file type already. */
struct archive_entry;
struct attributes inode_attributes_from_tar(struct archive_entry *header);
void inode_attributes_to_tar(struct archive_entry *header, const struct attributes *attributes);

/* A member's `version` travels as the name of its owner, which earlier releases pass over. It is 0
 * if the header has none. */
uint64_t inode_version_from_tar(struct archive_entry *header);
void inode_version_to_tar(struct archive_entry *header, uint64_t version);

#endif
