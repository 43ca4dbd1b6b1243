#include "daemon/supply/pack/serial.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/supply/util/memory.h"
#include "proto/base.h"

#define HEADING "freshet-serial 1\n"
#define MARK_FILE "serial"
#define NEW_MARK_FILE "serial.new"
#define RESERVE SECOND

enum {
    MARK_SIZE = 64
};

/* With a slash at its end; NULL if the environment names none. */
static char *state_directory(void)
{
    const char *service = getenv("STATE_DIRECTORY");
    const char *state = getenv("XDG_STATE_HOME");
    const char *home = getenv("HOME");
    if (service && *service) {
        char *first = must_have(strndup(service, strcspn(service, ":")));
        char *directory = join_path(first, "");
        free(first);
        return directory;
    }
    if (state && *state == '/')
        return join_path(state, "freshet/");
    return home && *home ? join_path(home, ".local/state/freshet/") : NULL;
}

static int parse_mark(const char *text, uint64_t *mark)
{
    if (strncmp(text, HEADING, strlen(HEADING)) != 0)
        return EBADMSG;
    const char *digits = text + strlen(HEADING);
    size_t count = strspn(digits, "0123456789");
    if (count == 0 || count > 18 || strcmp(digits + count, "\n") != 0)
        return EBADMSG;
    *mark = strtoull(digits, NULL, 10);
    return 0;
}

static int read_mark(int directory, uint64_t *mark)
{
    char text[MARK_SIZE] = "";
    int fd = openat(directory, MARK_FILE, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return errno == ENOENT ? 0 : errno;
    int error = read(fd, text, sizeof text - 1) < 0 ? errno : parse_mark(text, mark);
    close(fd);
    return error;
}

static int write_mark(int directory, uint64_t mark)
{
    char text[MARK_SIZE];
    int length = snprintf(text, sizeof text, HEADING "%" PRIu64 "\n", mark);
    int fd = openat(directory, NEW_MARK_FILE, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (fd < 0)
        return errno;
    int error = io_error(io_write(fd, text, (size_t)length, 0));
    if (!error &&
        (fsync(fd) != 0 || renameat(directory, NEW_MARK_FILE, directory, MARK_FILE) != 0 ||
         fsync(directory) != 0))
        error = errno;
    close(fd);
    return error;
}

static int raise_mark(struct serials *serials, const char *path)
{
    int error = io_error(io_make_parents(path, 0700));
    int directory = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (directory < 0)
        return error ? error : errno;
    uint64_t mark = 0;
    error = flock(directory, LOCK_EX) != 0 ? errno : read_mark(directory, &mark);
    serials->last = max64(serials->last, mark + 1);
    if (!error)
        error = write_mark(directory, serials->last + RESERVE);
    close(directory);
    return error;
}

static void reserve(struct serials *serials)
{
    char *directory = state_directory();
    int error = directory ? raise_mark(serials, directory) : ENOENT;
    serials->reserved = serials->last + RESERVE;
    if (error && !serials->warned) {
        serials->warned = true;
        log_line(SEVERITY_WARNING,
                 "cannot keep %s" MARK_FILE ": %s; if this host's clock is set back, receivers "
                 "will take its new files for replays",
                 directory ? directory : "$XDG_STATE_HOME/freshet/",
                 error == EBADMSG ? "it is damaged, or of a later version" : strerror(error));
    }
    free(directory);
}

uint64_t serial_next(struct serials *serials, uint64_t unix_microseconds)
{
    pthread_mutex_lock(&serials->lock);
    serials->last = max64(unix_microseconds, serials->last + 1);
    if (serials->last > serials->reserved)
        reserve(serials);
    uint64_t serial = serials->last;
    pthread_mutex_unlock(&serials->lock);
    return serial;
}
