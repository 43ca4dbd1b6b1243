#include "daemon/supply/io.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "daemon/supply/memory.h"

int read_exactly(int fd, void *bytes, size_t size, uint64_t offset)
{
    for (size_t done = 0; done < size;) {
        ssize_t got = pread(fd, (uint8_t *)bytes + done, size - done, (off_t)(offset + done));
        if (got > 0)
            done += (size_t)got;
        else if (got == 0 || errno != EINTR)
            return got ? errno : ENODATA;
    }
    return 0;
}

int write_exactly(int fd, const void *bytes, size_t size, uint64_t offset)
{
    for (size_t done = 0; done < size;) {
        ssize_t put =
            pwrite(fd, (const uint8_t *)bytes + done, size - done, (off_t)(offset + done));
        if (put >= 0)
            done += (size_t)put;
        else if (errno != EINTR)
            return errno;
    }
    return 0;
}

int make_parents(const char *path, mode_t mode)
{
    char *parent = must_have(strdup(path));
    int error = 0;
    char *first = strchr(parent + strspn(parent, "/"), '/');
    for (char *slash = first; slash && !error; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        if (mkdir(parent, mode) != 0 && errno != EEXIST)
            error = errno;
        *slash = '/';
    }
    free(parent);
    return error;
}
