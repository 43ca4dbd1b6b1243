#include "daemon/store/io.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/sendfile.h>
#include <unistd.h>

#include "proto/base.h"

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
