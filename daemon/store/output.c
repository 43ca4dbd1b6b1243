#include "daemon/store/output.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "proto/base.h"

enum {
    POLL_MILLISECONDS = 50
};

/* Moves some bytes without a long wait. Other processes share the descriptor's flags, so it is not
 * made non-blocking. */
static ssize_t push(mode_t type, int from, uint64_t offset, uint64_t size)
{
    if (S_ISFIFO(type))
        return splice(from, &(loff_t){(loff_t)offset}, STDOUT_FILENO, NULL, min64(size, MIB),
                      SPLICE_F_NONBLOCK);
    uint8_t bytes[128 * KIB];
    size = min64(size, S_ISCHR(type) && isatty(STDOUT_FILENO) ? _POSIX_PIPE_BUF : sizeof bytes);
    if (!io_read(from, bytes, size, offset))
        return -1;
    if (S_ISSOCK(type))
        return send(STDOUT_FILENO, bytes, size, MSG_DONTWAIT | MSG_NOSIGNAL);
    return write(STDOUT_FILENO, bytes, size);
}

static bool push_all(const struct output *output, int from, uint64_t size)
{
    struct stat status;
    if (fstat(STDOUT_FILENO, &status) != 0)
        return false;
    for (uint64_t done = 0; done < size;) {
        if (*output->stop) {
            errno = ECANCELED;
            return false;
        }
        struct pollfd ready = {.fd = STDOUT_FILENO, .events = POLLOUT};
        if (poll(&ready, 1, POLL_MILLISECONDS) <= 0)
            continue;
        ssize_t moved = push(status.st_mode, from, done, size - done);
        if (moved == 0)
            errno = EIO;
        if (moved > 0)
            done += (uint64_t)moved;
        else if (errno != EAGAIN)
            return false;
    }
    return true;
}

enum outcome output_write(struct output *output, struct staging *staging,
                          const struct delivery *delivery)
{
    const struct entry *entry = delivery->entry;
    if (!delivery->content)
        return OUTCOME_IN_PLACE;
    if (output->broken)
        return outcome_refusal(entry->path, "standard output has failed");
    enum outcome outcome = stream_check(&output->position, entry);
    if (outcome != OUTCOME_OK)
        return outcome;

    int from = staged_open(staging, delivery->content, O_RDONLY);
    output->broken = from < 0 || !push_all(output, from, delivery->size);
    io_close(&from);
    if (output->broken) {
        outcome_failure(entry->path, "write it to standard output");
        return OUTCOME_REFUSED;
    }
    uint64_t total = output->position.offset + delivery->size;
    stream_advance(&output->position, delivery);
    if (!output->position.begun)
        log_file(SEVERITY_INFO, entry->path, "received, %" PRIu64 " bytes", total);
    return OUTCOME_PUBLISHED;
}
