#include "daemon/store/tree.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/io.h"

#define DIRECTORY_FLAGS (O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC)

static bool make_directories(const char *path)
{
    return io_make_parents(path, 0777) && (mkdir(path, 0777) == 0 || errno == EEXIST);
}

bool tree_open(struct tree *tree, const char *path)
{
    *tree = (struct tree){.root = -1, .staging = -1};
    if (!make_directories(path))
        return false;
    tree->path = realpath(path, NULL);
    if (tree->path)
        tree->root = open(tree->path, DIRECTORY_FLAGS);
    return tree->root >= 0;
}

void tree_close(struct tree *tree)
{
    io_close(&tree->root);
    free(tree->path);
}

const char *tree_leaf(const char *path)
{
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

void tree_set_mtime(int fd, struct timespec mtime)
{
    futimens(fd, (struct timespec[]){{.tv_nsec = UTIME_OMIT}, mtime});
}

static bool make_directory(int parent, const char *name, bool keep_time, struct syncs *made)
{
    struct stat before;
    keep_time = keep_time && fstat(parent, &before) == 0;
    if (mkdirat(parent, name, 0755) != 0 && errno != EEXIST)
        return false;
    if (keep_time)
        tree_set_mtime(parent, before.st_mtim);
    syncs_add(made, parent);
    return true;
}

/* A file system that folds case or shortens names knows the staging directory by other names. */
static bool is_staging(const struct tree *tree, int fd)
{
    struct stat status;
    struct stat staging;
    return fstat(fd, &status) == 0 && fstat(tree->staging, &staging) == 0 &&
           status.st_ino == staging.st_ino && status.st_dev == staging.st_dev;
}

static int descend(int parent, struct span part, bool keep_time, struct syncs *made)
{
    char name[NAME_MAX + 1] = {0};
    if (part.size > NAME_MAX) {
        errno = ENAMETOOLONG;
        return -1;
    }
    memcpy(name, part.data, part.size);
    int fd = openat(parent, name, DIRECTORY_FLAGS);
    if (fd < 0 && errno == ENOENT && made && make_directory(parent, name, keep_time, made))
        fd = openat(parent, name, DIRECTORY_FLAGS);
    return fd;
}

int tree_open_parent(const struct tree *tree, const struct entry *entry, struct syncs *made)
{
    int fd = fcntl(tree->root, F_DUPFD_CLOEXEC, 0);
    for (const char *at = entry->path, *slash; fd >= 0 && (slash = strchr(at, '/'));
         at = slash + 1) {
        struct span part = {(const uint8_t *)at, (size_t)(slash - at)};
        int parent = fd;
        bool at_top = at == entry->path;
        fd = descend(parent, part, entry->attributes.has_mtime && !at_top, made);
        io_close(&parent);
        if (fd >= 0 && at_top && is_staging(tree, fd)) {
            io_close(&fd);
            errno = EXDEV;
        }
    }
    return fd;
}

enum outcome tree_failure(const char *path)
{
    if (errno == ENOTDIR || errno == ELOOP)
        return outcome_refusal(path,
                               "a file or symbolic link stands where its path needs a directory");
    if (errno == EXDEV)
        return outcome_refusal(path, "its path leads into the staging directory");
    return outcome_failure(path, "open its directory");
}

int tree_open_regular(int parent, const char *leaf, struct stat *status)
{
    int fd = openat(parent, leaf, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (fd >= 0 && (fstat(fd, status) != 0 || !S_ISREG(status->st_mode)))
        io_close(&fd);
    return fd;
}
