#include "daemon/history_file.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

#include "daemon/clock.h"
#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/net/address.h"
#include "daemon/worker.h"
#include "proto/location.h"

/* Between writes. A crash may cost a false alarm for what has arrived within this time. */
#define PAUSE (100 * MILLISECOND)

/* The receive directory may be replaced, and the file is then written into the new one. Checks grow
 * rarer while nothing changes. */
#define FIRST_CHECK SECOND
#define MAX_CHECK_INTERVAL (16 * SECOND)

struct history_file {
    struct job job;
    struct history *history;
    struct worker *worker; /* once there is something to write */
    struct event_base *base;
    struct event *timer; /* ends the pause, and later has the file checked */
    char *directory;
    char name[32];
    char new_name[32];

    bool is_foreign; /* of a later release, and so left as it is */
    bool busy;
    uint64_t changes; /* as of the latest write */
    uint64_t check_interval;
    int last_error;

    /* The worker's while it is busy. */
    uint8_t *bytes; /* NULL for a check */
    size_t size;
    int error;
    struct stat status; /* of the file, as it was read or written */
    bool is_lost;       /* what should be there is not */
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
    size_t size =
        fstat(fd, &file->status) == 0 ? min64((uint64_t)file->status.st_size, HISTORY_MAX_SIZE) : 0;
    uint8_t *bytes = malloc(size + 1);
    enum history_result result = bytes && io_read_exactly(fd, bytes, size, 0)
                                     ? history_load(file->history, (struct span){bytes, size})
                                     : HISTORY_DAMAGED;
    file->is_foreign = result == HISTORY_TOO_NEW;
    if (result != HISTORY_LOADED)
        log_line(SEVERITY_WARNING, "%s/%s %s; files that came earlier may be reported as missed",
                 file->directory, file->name,
                 file->is_foreign ? "needs a newer freshet" : "cannot be read");
    else
        file->size = size;
    free(bytes);
    io_close(&fd);
}

/* Receivers with one directory and one address have one history, and take turns to write it. */
static int open_new(struct history_file *file, int directory)
{
    for (;;) {
        struct stat there;
        int fd =
            openat(directory, file->new_name, O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
        if (fd < 0 || flock(fd, LOCK_EX) != 0 || fstat(fd, &file->status) != 0)
            return fd;
        if (fstatat(directory, file->new_name, &there, AT_SYMLINK_NOFOLLOW) == 0
                ? io_same_inode(&there, &file->status)
                : errno != ENOENT)
            return fd;
        io_close(&fd);
    }
}

static bool replace(struct history_file *file, int directory)
{
    if (!file->size)
        return unlinkat(directory, file->name, 0) == 0 || errno == ENOENT;
    int fd = open_new(file, directory);
    bool replaced = fd >= 0 && ftruncate(fd, 0) == 0 && io_write(fd, file->bytes, file->size, 0) &&
                    fsync(fd) == 0 && fstat(fd, &file->status) == 0 &&
                    renameat(directory, file->new_name, directory, file->name) == 0;
    io_close(&fd);
    return replaced;
}

static bool is_in_place(const struct history_file *file, int directory)
{
    struct stat there;
    return fstatat(directory, file->name, &there, AT_SYMLINK_NOFOLLOW) == 0 &&
           io_same_inode(&there, &file->status);
}

static void write_or_check(struct job *job)
{
    struct history_file *file = (struct history_file *)job;
    int directory = open_directory(file);

    /* The store is about to make the directory anew, and a later check then writes the file. */
    if (file->bytes && (directory >= 0 || errno != ENOENT))
        file->error = io_error(directory >= 0 && replace(file, directory));
    file->is_lost = !file->bytes && directory >= 0 && !is_in_place(file, directory);
    io_close(&directory);
}

static void after_job(struct job *job)
{
    struct history_file *file = (struct history_file *)job;
    if (file->error && file->error != file->last_error)
        log_line(SEVERITY_WARNING,
                 "cannot write %s/%s (%s); after a restart, files may be reported as missed",
                 file->directory, file->name, strerror(file->error));
    file->last_error = file->error;
    free(file->bytes);
    file->bytes = NULL;
    clock_wake_at(file->timer, clock_now() + PAUSE);
}

static bool has_worker(struct history_file *file)
{
    if (!file->worker)
        file->worker = worker_new(file->base, "history");
    return file->worker != NULL;
}

static void submit(struct history_file *file)
{
    file->busy = true;
    event_del(file->timer);
    worker_submit(file->worker, &file->job);
}

static void start_write(struct history_file *file)
{
    uint64_t changes = history_changes(file->history);
    if (file->is_foreign || (changes == file->changes && !file->is_lost) || !has_worker(file))
        return;
    file->bytes = history_store(file->history, &file->size);
    if (!file->bytes)
        return;
    if (changes != file->changes)
        file->check_interval = 0;
    file->changes = changes;
    submit(file);
}

static void check_later(struct history_file *file)
{
    if (file->busy || file->size == 0)
        return;
    file->check_interval = min64(max64(2 * file->check_interval, FIRST_CHECK), MAX_CHECK_INTERVAL);
    clock_wake_at(file->timer, clock_now() + file->check_interval);
}

void history_file_update(struct history_file *file)
{
    if (file && !file->busy)
        start_write(file);
}

static void on_timer(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct history_file *file = context;
    if (file->busy) {
        file->busy = false;
        start_write(file);
        check_later(file);
    } else if (has_worker(file)) {
        submit(file);
    }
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
    *file =
        (struct history_file){{.run = write_or_check, .done = after_job}, history, .base = base};
    file->timer = evtimer_new(base, on_timer, file);
    if (!file->timer ||
        asprintf(&file->directory, "%s/" STAGING_DIRECTORY, settings->directory) < 0) {
        event_free_if_any(file->timer);
        free(file);
        return NULL;
    }
    uint32_t hash = name_of(settings);
    snprintf(file->name, sizeof file->name, "sessions-%08" PRIx32, hash);
    snprintf(file->new_name, sizeof file->new_name, "sessions-%08" PRIx32 ".new", hash);
    load(file);
    file->changes = history_changes(history);
    check_later(file);
    return file;
}

void history_file_free(struct history_file *file)
{
    if (!file)
        return;
    if (file->worker)
        worker_drain(file->worker);
    if (file->size > 0)
        write_or_check(&file->job);
    start_write(file);
    worker_free(file->worker);
    event_free(file->timer);
    free(file->directory);
    free(file);
}
