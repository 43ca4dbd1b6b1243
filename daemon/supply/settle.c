#include "daemon/supply/settle.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <unistd.h>

#include "daemon/clock.h"

/* Long enough for a writer to rename the temporary file that it has just closed. */
#define QUIET (100 * MILLISECOND)
/* Where the kernel will not say whether a file has writers, silence has to do. */
#define QUIET_IF_FOUND (5 * SECOND)
#define QUIET_IF_NEVER_CLOSED (600 * SECOND)

enum writers {
    WRITERS_NONE,
    WRITERS_SOME,
    WRITERS_UNKNOWN,
};

/* A read lease is refused while anyone has the file open for writing. Only its owner may ask. */
static enum writers find_writers(const char *file)
{
    int fd = open(file, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    if (fd < 0)
        return WRITERS_UNKNOWN;
    /* A writer that comes just now raises a signal, and the usual SIGIO would be fatal. */
    enum writers writers = WRITERS_NONE;
    if (fcntl(fd, F_SETSIG, SIGURG) != 0 || fcntl(fd, F_SETLEASE, F_RDLCK) != 0)
        writers = errno == EAGAIN ? WRITERS_SOME : WRITERS_UNKNOWN;
    close(fd);
    return writers;
}

/* A time far in the future is as good as one long past: the clock was set back. */
static uint64_t time_since_change(const struct stat *status)
{
    uint64_t now = clock_read(CLOCK_REALTIME);
    uint64_t changed = clock_microseconds(status->st_ctim);
    return max64(now, changed) - min64(now, changed);
}

static uint64_t quiet_needed(const struct stat *status, enum sighting sighting)
{
    if (sighting == SIGHTING_FINISHED)
        return QUIET;
    /* A new hard link is never closed. */
    return sighting == SIGHTING_CREATED && status->st_nlink == 1 ? QUIET_IF_NEVER_CLOSED
                                                                 : QUIET_IF_FOUND;
}

uint64_t settle_delay(const char *file, const struct stat *status, enum sighting sighting)
{
    uint64_t quiet = time_since_change(status);
    if (quiet < QUIET)
        return QUIET;
    enum writers writers = find_writers(file);
    if (writers == WRITERS_UNKNOWN)
        return quiet < quiet_needed(status, sighting) ? SECOND : 0;
    return writers == WRITERS_SOME ? SECOND : 0;
}
