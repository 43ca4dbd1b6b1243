#include "daemon/store/publish/suspects.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>
#include <xxhash.h>

static struct staged_file mark_of(const struct suspects *suspects, const char *path)
{
    struct staged_file mark = {.staging = suspects->staging};
    snprintf(mark.name, sizeof mark.name, "unsynced-%016" PRIx64,
             (uint64_t)XXH3_64bits(path, strlen(path)));
    return mark;
}

void suspects_add(struct suspects *suspects, const char *path)
{
    int error = errno;
    struct staged_file mark = mark_of(suspects, path);
    int fd = staged_open(&mark, O_WRONLY | O_CREAT);
    if (fd < 0)
        suspects->all = true;
    io_close(&fd);
    errno = error;
}

void suspects_remove(struct suspects *suspects, const char *path)
{
    unlinkat(staging_fd(suspects->staging), mark_of(suspects, path).name, 0);
}

bool suspects_include(const struct suspects *suspects, const char *path)
{
    return suspects->all ||
           faccessat(staging_fd(suspects->staging), mark_of(suspects, path).name, F_OK, 0) == 0 ||
           errno != ENOENT;
}

void suspects_bypass_cache(struct suspects *suspects, const char *path, int fd)
{
    if (io_drop_cache(fd))
        return;
    result_failure(path, "sync the file that is there");
    suspects_add(suspects, path);
}
