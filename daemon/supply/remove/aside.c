#include "daemon/supply/remove/aside.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/supply/remove/manifest.h"
#include "daemon/supply/scan/listing.h"
#include "daemon/supply/util/memory.h"

enum {
    OPEN_FLAGS = O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC,
    MAX_TRIES = 100,
};

static int rename_to_free_name(int from_directory, const char *from, int to_directory,
                               const char *to)
{
    if (renameat2(from_directory, from, to_directory, to, RENAME_NOREPLACE) == 0)
        return 0;
    if (errno != EINVAL && errno != ENOSYS)
        return errno;
    /* NFS and many FUSE servers lack the flag. */
    if (fstatat(to_directory, to, &(struct stat){0}, AT_SYMLINK_NOFOLLOW) == 0)
        return EEXIST;
    return errno == ENOENT && renameat(from_directory, from, to_directory, to) == 0 ? 0 : errno;
}

void aside_sync_return(const char *path)
{
    char *parent = parent_path(path);
    int fd = open(parent, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int error = io_error(fd >= 0 && io_sync(fd));
    io_close(&fd);
    free(parent);
    if (error)
        log_file(SEVERITY_WARNING, path, "its directory cannot be synced: %s", strerror(error));
}

void aside_put_back(int directory, const char *name, const char *path)
{
    int error = rename_to_free_name(directory, name, AT_FDCWD, path);
    size_t size = strlen(path) + sizeof ".~4294967295~";
    char *other = must_allocate(size);
    for (unsigned number = 1; error == EEXIST && number <= MAX_TRIES; number++) {
        snprintf(other, size, "%s.~%u~", path, number);
        error = rename_to_free_name(directory, name, AT_FDCWD, other);
    }
    if (error)
        log_file(SEVERITY_ERROR, path, "cannot be put back from %s: %s",
                 directory == AT_FDCWD ? name : ASIDE_DIRECTORY, strerror(error));
    else if (*other)
        log_file(SEVERITY_WARNING, path, "a new file has this name; the earlier one is now %s",
                 other);
    free(other);
}

static void recover_file(const struct aside *aside, const char *directory, const char *name)
{
    char *path = join_path(directory, name);
    char *aside_path = join_path(aside->path, name);
    if (manifest_lists(aside->fd, aside_path) && unlinkat(aside->fd, name, 0) == 0) {
        log_file(SEVERITY_INFO, path, "its removal was interrupted, and is now done");
    } else {
        log_file(SEVERITY_INFO, path, "its removal was interrupted; putting it back");
        aside_put_back(aside->fd, name, path);
        aside_sync_return(path);
    }
    free(aside_path);
    free(path);
}

static void recover_all(const struct aside *aside, const char *directory)
{
    bool has_manifest = false;
    struct listing listing = {.directory = aside->path, .window = LISTING_WINDOW};
    for (const char *name; (name = listing_next(&listing));) {
        if (strcmp(name, MANIFEST_FILE) == 0)
            has_manifest = true;
        else
            recover_file(aside, directory, name);
    }
    listing_clear(&listing);
    if (has_manifest)
        manifest_discard(aside->fd);
}

/* ENOENT if the last holder has removed it. Not every file system has locks. */
static int open_locked(struct aside *aside, int operation)
{
    aside->fd = open(aside->path, OPEN_FLAGS);
    if (aside->fd < 0)
        return errno;
    int error = flock(aside->fd, operation) != 0 && errno == EWOULDBLOCK ? EWOULDBLOCK : 0;
    if (!error && io_is_unlinked(aside->fd))
        error = ENOENT;
    if (error)
        io_close(&aside->fd);
    return error;
}

int aside_open(struct aside *aside, const char *directory)
{
    *aside = (struct aside){join_path(directory, ASIDE_DIRECTORY), -1};
    int error = ENOENT;
    for (int tries = 0; error == ENOENT && tries < MAX_TRIES; tries++) {
        bool is_new = mkdir(aside->path, 0700) == 0;
        if (!is_new && errno != EEXIST)
            return errno;
        error = open_locked(aside, LOCK_EX);
        if (error && is_new)
            rmdir(aside->path);
        if (!error && !is_new)
            recover_all(aside, directory);
    }
    return error;
}

/* FUSE keeps a hidden name for a file until its server has heard of the close. */
void aside_close(struct aside *aside)
{
    for (int tries = 0; aside->fd >= 0 && tries < MAX_TRIES; tries++) {
        if (rmdir(aside->path) == 0 || errno != ENOTEMPTY)
            break;
        usleep(1000);
    }
    io_close(&aside->fd);
    free(aside->path);
}

int aside_take(const struct aside *aside, const char *path)
{
    return rename_to_free_name(AT_FDCWD, path, aside->fd, basename(path));
}

void aside_recover(const char *directory)
{
    struct aside aside = {join_path(directory, ASIDE_DIRECTORY), -1};
    int error = open_locked(&aside, LOCK_EX | LOCK_NB);
    if (!error)
        recover_all(&aside, directory);
    else if (error != EWOULDBLOCK &&
             faccessat(AT_FDCWD, aside.path, F_OK, AT_SYMLINK_NOFOLLOW) == 0)
        log_file(SEVERITY_WARNING, aside.path, "cannot put back what is in it: %s",
                 strerror(error));
    aside_close(&aside);
}
