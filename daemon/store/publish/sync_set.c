#include "daemon/store/publish/sync_set.h"

#include <errno.h>
#include <fcntl.h>

static void note(struct sync_set *set, bool succeeded)
{
    if (!succeeded)
        set->error = errno;
}

static void sync_held(struct sync_set *set)
{
    for (size_t i = 0; i < set->count; i++) {
        note(set, io_sync(set->held[i].fd));
        note(set, io_close_checked(&set->held[i].fd));
    }
    set->count = 0;
}

static bool holds_directory(const struct sync_set *set, const struct stat *status)
{
    for (size_t i = 0; i < set->count; i++)
        if (S_ISDIR(status->st_mode) && io_same_inode(&set->held[i].status, status))
            return true;
    return false;
}

void sync_set_add(struct sync_set *set, int fd)
{
    struct stat status;
    if (fd < 0 || fstat(fd, &status) != 0) {
        set->error = errno;
        return;
    }
    if (holds_directory(set, &status))
        return;
    if (set->count == FEW_SYNCS && staging_syncfs_covers(set->staging, status.st_dev)) {
        set->needs_syncfs = true;
        return;
    }
    if (set->count == FEW_SYNCS)
        sync_held(set);
    int copy = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    if (copy < 0) {
        note(set, io_sync(fd));
        return;
    }
    set->held[set->count].fd = copy;
    set->held[set->count++].status = status;
}

bool sync_set_sync_now(struct sync_set *set, int directory)
{
    bool is_synced = io_sync(directory);
    note(set, is_synced);
    return is_synced;
}

bool sync_set_flush(struct sync_set *set)
{
    if (set->needs_syncfs)
        note(set, staging_syncfs(set->staging));
    sync_held(set);
    errno = set->error;
    set->needs_syncfs = false;
    set->error = 0;
    return errno == 0;
}
