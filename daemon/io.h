/* File operations that go on until all is done. On failure they return false and set errno. */
#ifndef DAEMON_IO_H
#define DAEMON_IO_H

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>
#include <sys/types.h>
#include <sys/uio.h>
#include <time.h>

/* What lies past the file's end reads as zeros, like any other hole. */
bool io_read(int fd, void *bytes, size_t size, uint64_t offset);

/* ENODATA if the file ends first. */
bool io_read_exactly(int fd, void *bytes, size_t size, uint64_t offset);

bool io_write(int fd, const void *bytes, size_t size, uint64_t offset);

/* To a pipe, a terminal or the like. It waits even if the descriptor is set not to. */
bool io_write_stream(int fd, const void *bytes, size_t size);

/* Uses up the pieces. */
bool io_write_pieces(int fd, struct iovec *pieces, int count, uint64_t offset);

/* Copies the start of one file to an offset in another. */
bool io_copy(int to, uint64_t offset, int from, uint64_t size);

/* Whether both files can be read and begin with the same bytes. */
bool io_same(int one, int other, uint64_t size);

bool io_is_unlinked(int fd);

/* Where an open file is now, as far as the kernel tells; or else empty. */
void io_locate(int fd, char path[PATH_MAX]);

/* An exclusive flock(). It gives up after a second, since the holder may be stopped. */
bool io_lock_briefly(int fd);

/* Closes *fd if it is open, and leaves -1 there and errno as it was. */
void io_close(int *fd);

/* The same after writing: a network file system may report a failed write only now. */
bool io_close_checked(int *fd);

/* It succeeds on a file system that has no way to sync this. After a failure Linux marks the pages
 * clean, so a second success proves nothing. */
bool io_sync(int fd);

/* Syncs the directories that lead to an open one, as far up as its file system goes. */
bool io_sync_ancestors(int directory);

/* Does not wait. A size of 0 means all that follows. */
bool io_start_writeback(int fd, uint64_t offset, uint64_t size);

/* Whether no write-back has failed that this descriptor has yet to report. It starts none. */
bool io_check_writeback(int fd);

/* Writes the file back and drops its pages, so that reads show what the disk has. */
bool io_drop_cache(int fd);

/* Makes the directories that lead to the path. */
bool io_make_parents(const char *path, mode_t mode);

/* For the result of any of these: 0 or errno. */
int io_error(bool succeeded);

/* $TMPDIR, or else /var/tmp, since /tmp is often in memory. */
const char *io_temporary_directory(void);

static inline bool io_same_inode(const struct stat *one, const struct stat *other)
{
    return one->st_dev == other->st_dev && one->st_ino == other->st_ino;
}

static inline bool io_is_earlier(struct timespec a, struct timespec b)
{
    return a.tv_sec != b.tv_sec ? a.tv_sec < b.tv_sec : a.tv_nsec < b.tv_nsec;
}

static inline bool io_same_time(struct timespec a, struct timespec b)
{
    return a.tv_sec == b.tv_sec && a.tv_nsec == b.tv_nsec;
}

#endif
