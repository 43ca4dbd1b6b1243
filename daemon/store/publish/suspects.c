#include "daemon/store/publish/suspects.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>
#include <xxhash.h>

/* If there is no room for a mark, the lock file gets this time, which takes none. Every file that
 * has not changed since is then a suspect. */
#define GENERAL_MARK 1000000000

/* Its modification time is that of the first failure, and its change time that of the latest. */
#define RECENT_MARK "unsynced-recent"

enum {
    WRITEBACK_SECONDS = 600 /* ample: by default, Linux writes a change back after 30 */
};

static struct staged_file mark_of(const struct suspects *suspects, const char *path)
{
    return staged_called(suspects->staging, "unsynced-%016" PRIx64,
                         (uint64_t)XXH3_64bits(path, strlen(path)));
}

static void add_all(struct suspects *suspects)
{
    struct timespec times[] = {{.tv_nsec = UTIME_OMIT}, {.tv_sec = GENERAL_MARK}};
    if (utimensat(staging_fd(suspects->staging), LOCK_NAME, times, AT_SYMLINK_NOFOLLOW) != 0)
        suspects->all = true;
}

void suspects_add(struct suspects *suspects, const char *path)
{
    int error = errno;
    struct staged_file mark = mark_of(suspects, path);
    int fd = staged_open(&mark, O_WRONLY | O_CREAT);
    if (fd < 0)
        add_all(suspects);
    io_close(&fd);
    errno = error;
}

void suspects_add_recent(struct suspects *suspects)
{
    int error = errno;
    struct staged_file mark = staged_called(suspects->staging, RECENT_MARK);
    int fd = staged_open(&mark, O_WRONLY | O_CREAT);
    struct timespec times[] = {{.tv_nsec = UTIME_NOW}, {.tv_nsec = UTIME_OMIT}};
    if (fd < 0 || futimens(fd, times) != 0)
        add_all(suspects);
    io_close(&fd);
    errno = error;
}

void suspects_remove(struct suspects *suspects, const char *path)
{
    unlinkat(staging_fd(suspects->staging), mark_of(suspects, path).name, 0);
}

static bool precedes_general_mark(const struct suspects *suspects, const struct stat *status)
{
    struct stat lock;
    return fstatat(staging_fd(suspects->staging), LOCK_NAME, &lock, AT_SYMLINK_NOFOLLOW) == 0 &&
           lock.st_mtime == GENERAL_MARK && !io_is_earlier(lock.st_ctim, status->st_ctim);
}

static bool was_recent(const struct suspects *suspects, const struct stat *status)
{
    struct stat mark;
    if (fstatat(staging_fd(suspects->staging), RECENT_MARK, &mark, AT_SYMLINK_NOFOLLOW) != 0)
        return errno != ENOENT;
    return status->st_ctime >= mark.st_mtime - WRITEBACK_SECONDS &&
           !io_is_earlier(mark.st_ctim, status->st_ctim);
}

bool suspects_include(const struct suspects *suspects, const char *path, const struct stat *status)
{
    return suspects->all || precedes_general_mark(suspects, status) ||
           was_recent(suspects, status) ||
           faccessat(staging_fd(suspects->staging), mark_of(suspects, path).name, F_OK, 0) == 0 ||
           errno != ENOENT;
}

void suspects_bypass_cache(struct suspects *suspects, const char *path, int fd)
{
    if (io_drop_cache(fd))
        return;
    result_failure(path, "sync the file that is there");
    suspects_add(suspects, path);
}
