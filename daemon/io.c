#include "daemon/io.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <unistd.h>

#include "proto/base.h"

/* Returns less than `size` only at the file's end, and -1 on failure. */
static ssize_t read_up_to(int fd, uint8_t *bytes, size_t size, uint64_t offset)
{
    size_t done = 0;
    while (done < size) {
        ssize_t got =
            TEMP_FAILURE_RETRY(pread(fd, bytes + done, size - done, (off_t)(offset + done)));
        if (got < 0)
            return -1;
        if (got == 0)
            break;
        done += (size_t)got;
    }
    return (ssize_t)done;
}

bool io_read(int fd, void *bytes, size_t size, uint64_t offset)
{
    ssize_t got = read_up_to(fd, bytes, size, offset);
    if (got >= 0 && (size_t)got < size)
        memset((uint8_t *)bytes + got, 0, size - (size_t)got);
    return got >= 0;
}

bool io_read_exactly(int fd, void *bytes, size_t size, uint64_t offset)
{
    ssize_t got = read_up_to(fd, bytes, size, offset);
    if (got >= 0 && (size_t)got < size)
        errno = ENODATA;
    return got == (ssize_t)size;
}

bool io_write(int fd, const void *bytes, size_t size, uint64_t offset)
{
    return io_write_pieces(fd, &(struct iovec){(void *)bytes, size}, size > 0, offset);
}

bool io_write_pieces(int fd, struct iovec *pieces, int count, uint64_t offset)
{
    while (count > 0) {
        ssize_t written = TEMP_FAILURE_RETRY(pwritev(fd, pieces, count, (off_t)offset));
        if (written < 0)
            return false;
        size_t left = (size_t)written;
        offset += left;
        for (; count > 0 && left >= pieces->iov_len; pieces++, count--)
            left -= pieces->iov_len;
        if (count > 0)
            *pieces = (struct iovec){(uint8_t *)pieces->iov_base + left, pieces->iov_len - left};
    }
    return true;
}

bool io_copy(int to, uint64_t offset, int from, uint64_t size)
{
    if (lseek(to, (off_t)offset, SEEK_SET) < 0)
        return false;
    for (off_t at = 0; (uint64_t)at < size;) {
        ssize_t sent = sendfile(to, from, &at, min64(size - (uint64_t)at, 64 * MIB));
        if (sent == 0)
            errno = EIO;
        if (sent <= 0)
            return false;
    }
    return true;
}

bool io_same(int one, int other, uint64_t size)
{
    uint8_t a[32 * KIB];
    uint8_t b[sizeof a];
    for (uint64_t at = 0; at < size; at += sizeof a) {
        size_t piece = min64(size - at, sizeof a);
        if (!io_read(one, a, piece, at) || !io_read(other, b, piece, at) ||
            memcmp(a, b, piece) != 0)
            return false;
    }
    return true;
}

bool io_write_stream(int fd, const void *bytes, size_t size)
{
    for (size_t done = 0; done < size;) {
        ssize_t written = write(fd, (const char *)bytes + done, size - done);
        if (written >= 0)
            done += (size_t)written;
        else if (errno == EAGAIN)
            poll(&(struct pollfd){.fd = fd, .events = POLLOUT}, 1, -1);
        else if (errno != EINTR)
            return false;
    }
    return true;
}

bool io_lock_briefly(int fd)
{
    for (int tries = 100; flock(fd, LOCK_EX | LOCK_NB) != 0; tries--) {
        if (errno != EWOULDBLOCK || tries == 0)
            return false;
        poll(NULL, 0, 10);
    }
    return true;
}

bool io_is_unlinked(int fd)
{
    struct stat status;
    return fstat(fd, &status) == 0 && status.st_nlink == 0;
}

void io_locate(int fd, char path[PATH_MAX])
{
    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    ssize_t length = readlink(link, path, PATH_MAX - 1);
    path[length < 0 ? 0 : length] = '\0';
}

void io_close(int *fd)
{
    int error = errno;
    if (*fd >= 0)
        close(*fd);
    *fd = -1;
    errno = error;
}

bool io_close_checked(int *fd)
{
    bool closed = *fd < 0 || close(*fd) == 0;
    *fd = -1;
    return closed;
}

bool io_sync(int fd)
{
    return fsync(fd) == 0 || errno == EINVAL;
}

/* Above a directory that may not be read, only a sync of the file system reaches. */
bool io_sync_ancestors(int directory)
{
    struct stat below;
    if (fstat(directory, &below) != 0)
        return false;
    int fd = openat(directory, "..", O_DIRECTORY | O_CLOEXEC);
    while (fd >= 0) {
        struct stat status;
        bool is_known = fstat(fd, &status) == 0;
        bool is_past_top =
            is_known && (status.st_dev != below.st_dev || status.st_ino == below.st_ino);
        if (!is_known || is_past_top || !io_sync(fd)) {
            io_close(&fd);
            return is_past_top;
        }
        below = status;
        int child = fd;
        fd = openat(child, "..", O_DIRECTORY | O_CLOEXEC);
        io_close(&child);
    }
    return errno == EACCES && syncfs(directory) == 0;
}

/* Some sandboxes lack the call. */
static bool sync_range(int fd, uint64_t offset, uint64_t size, unsigned flags)
{
    return sync_file_range(fd, (off_t)offset, (off_t)size, flags) == 0 || errno == ENOSYS;
}

bool io_start_writeback(int fd, uint64_t offset, uint64_t size)
{
    return sync_range(fd, offset, size, SYNC_FILE_RANGE_WRITE);
}

/* Waiting for any range reports the errors of the whole file. */
bool io_check_writeback(int fd)
{
    return sync_range(fd, 0, 1, SYNC_FILE_RANGE_WAIT_BEFORE);
}

bool io_drop_cache(int fd)
{
    int error = io_error(sync_range(fd, 0, 0,
                                    SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE |
                                        SYNC_FILE_RANGE_WAIT_AFTER));
    posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    errno = error;
    return error == 0;
}

bool io_make_parents(const char *path, mode_t mode)
{
    char *parent = strdup(path);
    if (!parent)
        return false;
    bool made = true;
    char *first = strchr(parent + strspn(parent, "/"), '/');
    for (char *slash = first; slash && made; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        made = mkdir(parent, mode) == 0 || errno == EEXIST;
        *slash = '/';
    }
    free(parent);
    return made;
}

int io_error(bool succeeded)
{
    return succeeded ? 0 : errno;
}

const char *io_temporary_directory(void)
{
    const char *chosen = getenv("TMPDIR");
    return chosen && *chosen ? chosen : "/var/tmp";
}
