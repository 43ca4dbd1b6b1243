#include "daemon/runtime_directory.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "daemon/io.h"

int runtime_directory_open_private(const char *path, uid_t user)
{
    struct stat status;
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (fd >= 0 && (fstat(fd, &status) != 0 || status.st_uid != user ||
                    status.st_mode & (S_IWGRP | S_IWOTH))) {
        errno = EPERM;
        io_close(&fd);
    }
    return fd;
}

/* Whatever the umask, services of other users must reach their own directories inside root's. */
static int try_path(const struct runtime_request *request, const char *path, bool is_given)
{
    if (request->max_length && strlen(path) > request->max_length) {
        errno = ENAMETOOLONG;
        return -1;
    }
    bool is_shared = is_given || strcmp(path, RUNTIME_SYSTEM_DIRECTORY) == 0;
    if (request->create && mkdir(path, 0700) == 0 && is_shared)
        chmod(path, 0755);
    int fd = is_given ? open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC)
                      : runtime_directory_open_private(path, geteuid());
    if (fd >= 0 && faccessat(fd, ".", W_OK, AT_EACCESS) != 0)
        io_close(&fd);
    return fd;
}

/* systemd lists a unit's directories with colons between them. */
static int try_unit_directory(const struct runtime_request *request, const char *variable,
                              char path[PATH_MAX])
{
    const char *list = getenv(variable);
    if (!list || !list[0])
        return -1;
    snprintf(path, PATH_MAX, "%.*s", (int)strcspn(list, ":"), list);
    return try_path(request, path, true);
}

/* After su or sudo, the variable may still name the directory of the user before. */
static int try_user_directory(const struct runtime_request *request, char path[PATH_MAX])
{
    const char *parent = getenv("XDG_RUNTIME_DIR");
    struct stat status;
    if (geteuid() == 0)
        snprintf(path, PATH_MAX, RUNTIME_SYSTEM_DIRECTORY);
    else if (parent && stat(parent, &status) == 0 && status.st_uid == geteuid())
        snprintf(path, PATH_MAX, "%s/freshet", parent);
    else
        return -1;
    return try_path(request, path, false);
}

static int try_spare_directories(const struct runtime_request *request, char path[PATH_MAX])
{
    snprintf(path, PATH_MAX, RUNTIME_SPARE_PREFIX "%u", geteuid());
    int fd = try_path(request, path, false);
    if (fd >= 0)
        return fd;

    glob_t found;
    snprintf(path, PATH_MAX, RUNTIME_SPARE_PREFIX "%u-??????", geteuid());
    size_t count = glob(path, 0, NULL, &found) == 0 ? found.gl_pathc : 0;
    for (size_t i = 0; fd < 0 && i < count; i++) {
        snprintf(path, PATH_MAX, "%s", found.gl_pathv[i]);
        fd = try_path(request, path, false);
    }
    globfree(&found);
    if (fd >= 0 || !request->create)
        return fd;

    snprintf(path, PATH_MAX, RUNTIME_SPARE_PREFIX "%u-XXXXXX", geteuid());
    if (mkdtemp(path))
        return try_path(request, path, false);
    snprintf(path, PATH_MAX, RUNTIME_SPARE_PREFIX "%u", geteuid());
    return -1;
}

int runtime_directory_open(struct runtime_request request, char path[PATH_MAX])
{
    int fd = -1;
    if (request.use == RUNTIME_WITH_PROCESS)
        fd = try_unit_directory(&request, "RUNTIME_DIRECTORY", path);
    if (fd < 0)
        fd = try_user_directory(&request, path);
    if (fd < 0 && request.use == RUNTIME_PAST_PROCESS)
        fd = try_unit_directory(&request, "STATE_DIRECTORY", path);
    return fd >= 0 ? fd : try_spare_directories(&request, path);
}
