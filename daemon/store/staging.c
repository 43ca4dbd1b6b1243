#include "daemon/store/staging.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "proto/location.h"

/* Whoever else could write here could have anything published. */
static bool make_private(int fd)
{
    struct stat status;
    if (fstat(fd, &status) != 0)
        return false;
    if ((status.st_mode & 077) == 0 && status.st_uid == geteuid())
        return true;
    if (status.st_uid != geteuid() && fchown(fd, geteuid(), (gid_t)-1) != 0)
        return false;
    return fchmod(fd, (status.st_mode & S_ISGID) | 0700) == 0;
}

static bool claim_own_key(struct staging *staging)
{
    if (getrandom(&staging->own_key, sizeof staging->own_key, 0) != sizeof staging->own_key)
        return false;
    staging->own_key &= STAGING_KEY_MASK;
    return staging_claim(staging, staging->own_key);
}

bool staging_open(struct staging *staging, int parent, uint64_t limit)
{
    static const struct staged lock = {.name = LOCK_NAME};
    *staging = (struct staging){.fd = -1, .claims = -1, .probe = -1, .limit = limit};
    if (mkdirat(parent, STAGING_DIRECTORY, 0700) != 0 && errno != EEXIST)
        return false;
    staging->fd = openat(parent, STAGING_DIRECTORY, O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (staging->fd < 0 || !make_private(staging->fd))
        return false;
    staging->claims = staged_open(staging, &lock, O_RDWR | O_CREAT);
    if (staging->claims < 0)
        return false;
    staging->probe = staged_open(staging, &lock, O_RDWR);
    return staging->probe >= 0 && claim_own_key(staging);
}

void staging_close(struct staging *staging)
{
    io_close(&staging->probe);
    io_close(&staging->claims);
    io_close(&staging->fd);
}

/* The descriptors keep their numbers, since other threads are using them. */
void staging_revive(struct staging *staging, int parent)
{
    if (!io_is_unlinked(staging->claims))
        return;
    struct staging fresh;
    if (staging_open(&fresh, parent, 0) && staging_claim(&fresh, staging->own_key)) {
        dup3(fresh.fd, staging->fd, O_CLOEXEC);
        dup3(fresh.claims, staging->claims, O_CLOEXEC);
        dup3(fresh.probe, staging->probe, O_CLOEXEC);
        log_line(SEVERITY_WARNING, STAGING_DIRECTORY " was removed, and has been made anew");
    }
    staging_close(&fresh);
}

static struct flock byte_lock(uint64_t key, short type)
{
    return (struct flock){.l_type = type, .l_whence = SEEK_SET, .l_start = (off_t)key, .l_len = 1};
}

bool staging_claim(struct staging *staging, uint64_t key)
{
    struct flock holder = byte_lock(key, F_WRLCK);
    struct flock wanted = holder;
    return fcntl(staging->probe, F_OFD_GETLK, &holder) == 0 && holder.l_type == F_UNLCK &&
           fcntl(staging->claims, F_OFD_SETLK, &wanted) == 0;
}

void staging_unclaim(struct staging *staging, uint64_t key)
{
    struct flock lock = byte_lock(key, F_UNLCK);
    fcntl(staging->claims, F_OFD_SETLK, &lock);
}

static enum outcome over_limit(const struct staging *staging, const char *path)
{
    log_file(SEVERITY_ERROR, path,
             "no room now: unfinished work would pass max-staging (%" PRIu64 " bytes)",
             staging->limit);
    return OUTCOME_FAILED;
}

enum outcome staging_admit(struct staging *staging, const char *path, uint64_t size)
{
    if (staging->live + size > staging->limit)
        return over_limit(staging, path);
    return staging_check_disk(staging, path, size);
}

enum outcome staging_check_disk(const struct staging *staging, const char *path, uint64_t size)
{
    struct statvfs disk;
    if (fstatvfs(staging->fd, &disk) != 0 || disk.f_blocks == 0)
        return OUTCOME_OK;
    uint64_t spare = geteuid() == 0 ? disk.f_bfree : disk.f_bavail;
    if (spare * disk.f_frsize >= size)
        return OUTCOME_OK;
    errno = ENOSPC;
    return outcome_failure(path, "stage it");
}

struct staged staged_named(uint64_t key, const char *suffix)
{
    struct staged staged = {0};
    snprintf(staged.name, sizeof staged.name, "%016" PRIx64 ".%s", key, suffix);
    return staged;
}

int staged_open(const struct staging *staging, const struct staged *staged, int flags)
{
    flags |= O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC;
    int fd = openat(staging->fd, staged->name, flags, 0600);

    /* A file gets its final mode before it is published, and may then have stayed after all. */
    if (fd < 0 && errno == EACCES && fchmodat(staging->fd, staged->name, 0600, 0) == 0)
        fd = openat(staging->fd, staged->name, flags, 0600);
    return fd;
}

int staged_create_temporary(struct staging *staging, struct staged *staged)
{
    char number[21];
    snprintf(number, sizeof number, "%" PRIu64, atomic_fetch_add(&staging->temporaries, 1));
    struct staged fresh = staged_named(staging->own_key, number);
    int fd = staged_open(staging, &fresh, O_RDWR | O_CREAT | O_EXCL);
    if (fd >= 0)
        *staged = fresh;
    return fd;
}

enum outcome staged_account(struct staging *staging, struct staged *staged, const char *path,
                            uint64_t usage)
{
    bool grew = usage > staged->usage;
    staging->live += usage - staged->usage;
    staged->usage = usage;
    return grew && staging->live > staging->limit ? over_limit(staging, path) : OUTCOME_OK;
}

void staged_forget(struct staging *staging, struct staged *staged)
{
    staging->live -= staged->usage;
    *staged = (struct staged){0};
}

void staged_remove(struct staging *staging, struct staged *staged)
{
    if (staged->name[0])
        unlinkat(staging->fd, staged->name, 0);
    staged_forget(staging, staged);
}
