#include "daemon/store/io.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/sendfile.h>
#include <unistd.h>

#include "proto/base.h"

bool io_read(int fd, void *bytes, size_t size, uint64_t offset)
{
    for (size_t done = 0; done < size;) {
        ssize_t got = pread(fd, (uint8_t *)bytes + done, size - done, (off_t)(offset + done));
        if (got < 0)
            return false;
        if (got == 0) {
            memset((uint8_t *)bytes + done, 0, size - done);
            break;
        }
        done += (size_t)got;
    }
    return true;
}

bool io_write(int fd, const void *bytes, size_t size, uint64_t offset)
{
    return io_write_pieces(fd, &(struct iovec){(void *)bytes, size}, size > 0, offset);
}

bool io_write_pieces(int fd, struct iovec *pieces, int count, uint64_t offset)
{
    while (count > 0) {
        ssize_t written = pwritev(fd, pieces, count, (off_t)offset);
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

void io_close(int *fd)
{
    int error = errno;
    if (*fd >= 0)
        close(*fd);
    *fd = -1;
    errno = error;
}

enum outcome io_failure(const char *path, const char *action)
{
    int error = errno;
    char text[128];
    log_file(SEVERITY_ERROR, path, "cannot %s: %s", action, strerror_r(error, text, sizeof text));
    bool lasting = error == ENAMETOOLONG || error == EFBIG || error == EINVAL || error == EILSEQ;
    return lasting ? OUTCOME_REFUSED : OUTCOME_FAILED;
}

enum outcome io_refusal(const char *path, const char *format, ...)
{
    char reason[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(reason, sizeof reason, format, arguments);
    va_end(arguments);
    log_file(SEVERITY_ERROR, path, "refused: %s", reason);
    return OUTCOME_REFUSED;
}
