#include "daemon/supply/remove_sent.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/sendfile.h>
#include <unistd.h>

#include "daemon/inode.h"
#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/supply/pack/content.h"
#include "daemon/supply/util/memory.h"

static int copy_content(const struct local_file *file, int to)
{
    int from = open(file->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    if (from < 0)
        return errno;
    ssize_t copied;
    do
        copied = sendfile(to, from, NULL, 1 << 30);
    while (copied > 0 || (copied < 0 && errno == EINTR));

    bool kept = copied == 0 && !inode_apply(to, NULL, &file->entry) && fsync(to) == 0;
    int error = kept ? content_check(&(struct content){.file = file}, from) : errno;
    close(from);
    return error;
}

static int copy_to(const struct local_file *file, char *template)
{
    int fd = mkostemp(template, O_CLOEXEC);
    if (fd < 0)
        return errno;
    int error;
    if (entry_has_content(&file->entry))
        error = copy_content(file, fd);
    else
        error = unlink(template) != 0 || symlink(file->entry.target, template) != 0 ? errno : 0;
    close(fd);
    return error;
}

static int move_by_copy(const struct local_file *file, const char *directory, const char *target)
{
    char *copy = join_path(directory, ".freshet-XXXXXX");
    int error = copy_to(file, copy);
    if (!error && (rename(copy, target) != 0 || unlink(file->path) != 0))
        error = errno;
    if (error)
        unlink(copy);
    free(copy);
    return error;
}

static int move(const struct local_file *file, const char *directory)
{
    char *target = join_path(directory, file->at.name);
    int error = io_error(io_make_parents(target, 0777));
    if (!error && rename(file->path, target) != 0)
        error = errno == EXDEV ? move_by_copy(file, directory, target) : errno;
    free(target);
    return error;
}

static int remove_if_unchanged(const struct local_file *file, const char *directory)
{
    struct stat status;
    int error = named_path_stat(file->at, &status);
    if (error)
        return error == ENOENT ? FILE_WAS_REMOVED : error;
    struct file_version now = file_version_of(&status);
    if (!file_version_equal(&file->version, &now))
        return FILE_WAS_CHANGED;
    if (directory)
        return move(file, directory);
    return unlink(file->path) != 0 ? errno : 0;
}

int remove_sent(const struct local_file *file, const char *directory)
{
    switch (file->entry.kind) {
    case ENTRY_FILE:
    case ENTRY_LINK: /* the kinds that copy_to() can make */
        break;
    case ENTRY_DIRECTORY:
    case ENTRY_BUNDLE:
    case ENTRY_CHUNK:
        return 0;
    }
    int error = remove_if_unchanged(file, directory);
    if (error == FILE_WAS_CHANGED)
        log_file(SEVERITY_INFO, file->path, "kept: it has changed since it was sent");
    else if (error > 0 && directory)
        log_file(SEVERITY_ERROR, file->path, "cannot be moved to %s: %s", directory,
                 strerror(error));
    else if (error > 0)
        log_file(SEVERITY_ERROR, file->path, "cannot be removed: %s", strerror(error));
    return error;
}
