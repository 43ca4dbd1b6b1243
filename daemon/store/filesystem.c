#include "daemon/store/filesystem.h"

#include <errno.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/utsname.h>
#include <sys/vfs.h>

/* 0 unless it is one of the local file systems that are known. */
static uint32_t known_type(int directory)
{
    struct statfs status;
    if (fstatfs(directory, &status) != 0)
        return 0;
    switch ((uint32_t)status.f_type) {
    case BTRFS_SUPER_MAGIC:
    case EXT4_SUPER_MAGIC:
    case F2FS_SUPER_MAGIC:
    case TMPFS_MAGIC:
    case XFS_SUPER_MAGIC:
        return (uint32_t)status.f_type;
    default:
        return 0;
    }
}

static bool kernel_is_at_least(long major, long minor)
{
    struct utsname system;
    if (uname(&system) != 0)
        return false;
    char *rest;
    long found = strtol(system.release, &rest, 10);
    return found != major ? found > major : *rest == '.' && strtol(rest + 1, NULL, 10) >= minor;
}

/* syncfs() does not reach a FUSE server, and reported no failed write-back before Linux 5.8. */
bool filesystem_has_syncfs(int directory)
{
    return known_type(directory) && kernel_is_at_least(5, 8);
}

enum name_folding filesystem_folding(int directory)
{
    uint32_t type = known_type(directory);
    if (!type)
        return MAY_FOLD_ANYTHING;
    if (type == XFS_SUPER_MAGIC) /* if it was made with "-n version=ci" */
        return MAY_FOLD_ASCII_CASE;
    int flags = 0;
    if (ioctl(directory, FS_IOC_GETFLAGS, &flags) != 0 && errno != ENOTTY)
        return MAY_FOLD_ANYTHING;
    return flags & FS_CASEFOLD_FL ? MAY_FOLD_ANYTHING : FOLDS_NOTHING;
}

/* NFS answers ESTALE, and FUSE without its server ENOTCONN. */
bool filesystem_says_gone(int error)
{
    return error == ENOENT || error == ENOTDIR || error == ESTALE || error == ENOTCONN;
}
