#include "daemon/store/syncs.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

static void sync_now(struct syncs *syncs, int fd)
{
    /* EINVAL comes from a file system that has no way to sync this. */
    if (fsync(fd) != 0 && errno != EINVAL)
        syncs->error = errno;
}

static bool share_device(int one, int other)
{
    struct stat a;
    struct stat b;
    return fstat(one, &a) == 0 && fstat(other, &b) == 0 && a.st_dev == b.st_dev;
}

void syncs_add(struct syncs *syncs, int fd)
{
    if (syncs->count < FEW_SYNCS) {
        int copy = fcntl(fd, F_DUPFD_CLOEXEC, 0);
        if (copy >= 0)
            syncs->fds[syncs->count++] = copy;
        else
            sync_now(syncs, fd);
    } else if (share_device(fd, syncs->root)) {
        syncs->many = true;
    } else {
        sync_now(syncs, fd);
    }
}

bool syncs_run(struct syncs *syncs)
{
    if (syncs->many && syncfs(syncs->root) != 0)
        syncs->error = errno;
    for (size_t i = 0; i < syncs->count; i++) {
        sync_now(syncs, syncs->fds[i]);
        close(syncs->fds[i]);
    }
    int error = syncs->error;
    *syncs = (struct syncs){.root = syncs->root};
    errno = error;
    return error == 0;
}
