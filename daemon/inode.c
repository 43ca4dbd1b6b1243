#include "daemon/inode.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "daemon/io.h"

struct attributes inode_attributes(const struct stat *status)
{
    bool has_mode = !S_ISLNK(status->st_mode);
    return (struct attributes){
        .has_mode = has_mode,
        .mode = has_mode ? status->st_mode & 0777 : 0,
        .has_mtime = true,
        .mtime = status->st_mtim.tv_sec,
        .mtime_nanoseconds = (uint32_t)status->st_mtim.tv_nsec,
    };
}

struct timespec inode_mtime(const struct entry *entry)
{
    const struct attributes *attributes = &entry->attributes;
    return (struct timespec){(time_t)attributes->mtime, (long)attributes->mtime_nanoseconds};
}

mode_t inode_mode(const struct entry *entry)
{
    const struct attributes *attributes = &entry->attributes;
    switch (entry->kind) {
    case ENTRY_DIRECTORY:
        return attributes->has_mode ? (attributes->mode & 0777) | S_IRWXU : 0755;
    case ENTRY_FILE:
    case ENTRY_LINK:
    case ENTRY_BUNDLE:
    case ENTRY_CHUNK:
        break;
    }
    return attributes->has_mode ? attributes->mode & 0777 : 0644;
}

static bool mode_matches(const struct stat *status, const struct entry *entry)
{
    return !entry->attributes.has_mode || S_ISLNK(status->st_mode) ||
           (status->st_mode & 07777) == inode_mode(entry);
}

bool inode_matches(const struct stat *status, const struct entry *entry)
{
    return mode_matches(status, entry) &&
           (!entry->attributes.has_mtime || io_same_time(status->st_mtim, inode_mtime(entry)));
}

const char *inode_apply(int fd, const struct stat *status, const struct entry *entry)
{
    const char *failed = NULL;
    if ((!status || !mode_matches(status, entry)) && fchmod(fd, inode_mode(entry)) != 0)
        failed = "mode";
    struct timespec times[] = {{.tv_nsec = UTIME_OMIT}, inode_mtime(entry)};
    if (entry->attributes.has_mtime && futimens(fd, times) != 0)
        failed = "time";
    return failed;
}

void inode_apply_to_link(int parent, const char *name, const struct entry *entry)
{
    struct timespec times[] = {{.tv_nsec = UTIME_OMIT}, inode_mtime(entry)};
    if (entry->attributes.has_mtime)
        utimensat(parent, name, times, AT_SYMLINK_NOFOLLOW);
}

#if HAVE_BUNDLES

#include "daemon/libarchive.h"

#define VERSION_PREFIX "freshet-"

enum {
    VERSION_DIGITS = 16
};

struct attributes inode_attributes_from_tar(struct archive_entry *header)
{
    return (struct attributes){
        .has_mode = true,
        .mode = LIBRARY_FUNCTION(archive_entry_perm)(header) & 0777,
        .has_mtime = LIBRARY_FUNCTION(archive_entry_mtime_is_set)(header),
        .mtime = LIBRARY_FUNCTION(archive_entry_mtime)(header),
        .mtime_nanoseconds = (uint32_t)LIBRARY_FUNCTION(archive_entry_mtime_nsec)(header),
    };
}

/* The header of GNU tar has whole seconds, and a mode even for a link. */
void inode_attributes_to_tar(struct archive_entry *header, const struct attributes *attributes)
{
    mode_t mode = attributes->has_mode ? attributes->mode : 0777;
    LIBRARY_FUNCTION(archive_entry_set_perm)(header, mode);
    LIBRARY_FUNCTION(archive_entry_set_mtime)(header, attributes->mtime, 0);
}

uint64_t inode_version_from_tar(struct archive_entry *header)
{
    const char *owner = LIBRARY_FUNCTION(archive_entry_uname)(header);
    if (!owner || strncmp(owner, VERSION_PREFIX, strlen(VERSION_PREFIX)) != 0)
        return 0;
    const char *digits = owner + strlen(VERSION_PREFIX);
    if (strspn(digits, "0123456789abcdef") != VERSION_DIGITS || digits[VERSION_DIGITS])
        return 0;
    return strtoull(digits, NULL, 16);
}

void inode_version_to_tar(struct archive_entry *header, uint64_t version)
{
    char owner[sizeof VERSION_PREFIX + VERSION_DIGITS];
    snprintf(owner, sizeof owner, VERSION_PREFIX "%016" PRIx64, version);
    if (version)
        LIBRARY_FUNCTION(archive_entry_copy_uname)(header, owner);
}

#endif
