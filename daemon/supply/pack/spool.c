#include "daemon/supply/pack/spool.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/supply/util/memory.h"
#include "proto/base.h"

/* Only whole blocks of the file system can be given back to it. */
#define GRAIN (4 * KIB)

struct spool {
    const char *directory;
    atomic_bool warned;
    pthread_mutex_t lock;
    int fd;
    struct space space;
};

struct spool *spool_new(void)
{
    struct spool *spool = must_allocate(sizeof *spool);
    spool->directory = io_temporary_directory();
    spool->fd = -1;
    pthread_mutex_init(&spool->lock, NULL);
    space_init(&spool->space, INT64_MAX);
    return spool;
}

void spool_free(struct spool *spool)
{
    if (spool->fd >= 0)
        close(spool->fd);
    space_clear(&spool->space);
    pthread_mutex_destroy(&spool->lock);
    free(spool);
}

static bool succeeded(struct spool *spool, int error)
{
    if (error && !atomic_exchange(&spool->warned, true))
        log_file(SEVERITY_WARNING, spool->directory,
                 "cannot keep a temporary file: %s; sending is less efficient without it, so set "
                 "TMPDIR to a directory with room",
                 strerror(error));
    return !error;
}

static int create(struct spool *spool)
{
    char *path = join_path(spool->directory, "freshet-XXXXXX");
    spool->fd = mkostemp(path, O_CLOEXEC);
    int error = spool->fd < 0 || unlink(path) != 0 ? errno : 0;
    free(path);
    return error;
}

uint64_t spool_room(const struct spool *spool)
{
    struct statvfs disk;
    return statvfs(spool->directory, &disk) == 0 ? (uint64_t)disk.f_bavail * disk.f_frsize : 0;
}

bool spool_take(struct spool *spool, uint64_t size, struct extent *taken)
{
    pthread_mutex_lock(&spool->lock);
    int error = spool->fd < 0 ? create(spool) : 0;
    if (!error && !space_take(&spool->space, divide_up(size, GRAIN) * GRAIN, taken))
        error = EFBIG;
    pthread_mutex_unlock(&spool->lock);
    return succeeded(spool, error);
}

void spool_give_back(struct spool *spool, struct extent extent)
{
    fallocate(spool->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)extent.offset,
              (off_t)extent.size);
    pthread_mutex_lock(&spool->lock);
    space_give_back(&spool->space, extent);
    pthread_mutex_unlock(&spool->lock);
}

bool spool_write(struct spool *spool, const void *bytes, size_t size, uint64_t offset)
{
    return succeeded(spool, io_error(io_write(spool->fd, bytes, size, offset)));
}

int spool_read(const struct spool *spool, void *bytes, size_t size, uint64_t offset)
{
    return io_error(io_read_exactly(spool->fd, bytes, size, offset));
}
