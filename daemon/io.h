/* File operations that go on until all is done. On failure they return false and set errno. */
#ifndef DAEMON_IO_H
#define DAEMON_IO_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>
#include <sys/uio.h>
#include <time.h>

/* What lies past the file's end reads as zeros, like any other hole. */
bool io_read(int fd, void *bytes, size_t size, uint64_t offset);

/* ENODATA if the file ends first. */
bool io_read_exactly(int fd, void *bytes, size_t size, uint64_t offset);

bool io_write(int fd, const void *bytes, size_t size, uint64_t offset);

/* Uses up the pieces. */
bool io_write_pieces(int fd, struct iovec *pieces, int count, uint64_t offset);

/* Copies the start of one file to an offset in another. */
bool io_copy(int to, uint64_t offset, int from, uint64_t size);

/* Whether both files can be read and begin with the same bytes. */
bool io_same(int one, int other, uint64_t size);

bool io_is_unlinked(int fd);

/* Closes *fd if it is open, and leaves -1 there and errno as it was. */
void io_close(int *fd);

/* Makes the directories that lead to the path. */
bool io_make_parents(const char *path, mode_t mode);

/* For the result of any of these: 0 or errno. */
int io_error(bool succeeded);

/* $TMPDIR, or else /var/tmp, since /tmp is often in memory. */
const char *io_temporary_directory(void);

static inline bool io_same_time(struct timespec a, struct timespec b)
{
    return a.tv_sec == b.tv_sec && a.tv_nsec == b.tv_nsec;
}

#endif
