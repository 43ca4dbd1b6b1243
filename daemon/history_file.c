#include "daemon/history_file.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

#include "daemon/clock.h"
#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/net/address.h"
#include "daemon/worker.h"

/* Between writes. A crash may cost a false alarm for what has arrived within this time. */
#define PAUSE (100 * MILLISECOND)

struct history_file {
    struct job job;
    struct history *history;
    struct worker *worker; /* once there is something to write */
    struct event_base *base;
    struct event *pause;
    char *directory;
    char name[32];
    char new_name[32];

    bool is_foreign; /* of a later release, and so left as it is */
    bool busy;
    uint64_t changes; /* as of the latest write */
    int last_error;

    /* The worker's while it is busy. */
    uint8_t *bytes;
    size_t size;
    int error;
};

static int open_directory(const struct history_file *file)
{
    return open(file->directory, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
}

static void load(struct history_file *file)
{
    int directory = open_directory(file);
    int fd = openat(directory, file->name, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    io_close(&directory);
    if (fd < 0)
        return;
    struct stat status;
    size_t size = fstat(fd, &status) == 0 ? min64((uint64_t)status.st_size, HISTORY_MAX_SIZE) : 0;
    uint8_t *bytes = malloc(size + 1);
    enum history_result result = bytes && io_read_exactly(fd, bytes, size, 0)
                                     ? history_load(file->history, (struct span){bytes, size})
                                     : HISTORY_DAMAGED;
    file->is_foreign = result == HISTORY_TOO_NEW;
    if (result != HISTORY_LOADED)
        log_line(SEVERITY_WARNING, "%s/%s %s; files that came earlier may be reported as missed",
                 file->directory, file->name,
                 file->is_foreign ? "needs a newer freshet" : "cannot be read");
    free(bytes);
    io_close(&fd);
}

static bool replace(const struct history_file *file, int directory)
{
    if (!file->size)
        return unlinkat(directory, file->name, 0) == 0 || errno == ENOENT;
    int fd = openat(directory, file->new_name,
                    O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0600);
    bool written = fd >= 0 && io_write(fd, file->bytes, file->size, 0) && fsync(fd) == 0;
    io_close(&fd);
    return written && renameat(directory, file->new_name, directory, file->name) == 0;
}

static void run_write(struct job *job)
{
    struct history_file *file = (struct history_file *)job;
    int directory = open_directory(file);
    file->error = io_error(directory >= 0 && replace(file, directory));
    io_close(&directory);
}

static void after_write(struct job *job)
{
    struct history_file *file = (struct history_file *)job;
    if (file->error && file->error != file->last_error)
        log_line(SEVERITY_WARNING,
                 "cannot write %s/%s (%s); after a restart, files may be reported as missed",
                 file->directory, file->name, strerror(file->error));
    file->last_error = file->error;
    free(file->bytes);
    clock_wake_at(file->pause, clock_now() + PAUSE);
}

static void start_write(struct history_file *file)
{
    uint64_t changes = history_changes(file->history);
    if (file->is_foreign || changes == file->changes)
        return;
    if (!file->worker)
        file->worker = worker_new(file->base, "history");
    file->bytes = file->worker ? history_store(file->history, &file->size) : NULL;
    if (!file->bytes)
        return;
    file->changes = changes;
    file->busy = true;
    worker_submit(file->worker, &file->job);
}

void history_file_update(struct history_file *file)
{
    if (file && !file->busy)
        start_write(file);
}

static void on_pause_over(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct history_file *file = context;
    file->busy = false;
    start_write(file);
}

/* Receivers that share a directory listen on different addresses, or for different sessions. */
static uint32_t name_of(const struct settings *settings)
{
    struct address address = address_of(&settings->addresses.items[0]);
    struct phrase first = address_text(&address);
    return (uint32_t)XXH64(first.text, strlen(first.text), settings->session);
}

struct history_file *history_file_new(struct event_base *base, const struct settings *settings,
                                      struct history *history)
{
    struct history_file *file = malloc(sizeof *file);
    if (!file)
        return NULL;
    *file = (struct history_file){{.run = run_write, .done = after_write}, history, .base = base};
    file->pause = evtimer_new(base, on_pause_over, file);
    if (!file->pause || asprintf(&file->directory, "%s/.freshet", settings->directory) < 0) {
        event_free_if_any(file->pause);
        free(file);
        return NULL;
    }
    snprintf(file->name, sizeof file->name, "sessions-%08" PRIx32, name_of(settings));
    snprintf(file->new_name, sizeof file->new_name, "sessions-%08" PRIx32 ".new",
             name_of(settings));
    load(file);
    file->changes = history_changes(history);
    return file;
}

void history_file_free(struct history_file *file)
{
    if (!file)
        return;
    if (file->worker)
        worker_drain(file->worker);
    start_write(file);
    worker_free(file->worker);
    event_free(file->pause);
    free(file->directory);
    free(file);
}
