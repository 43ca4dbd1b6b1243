#include "daemon/supply/sent.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/sendfile.h>
#include <unistd.h>

#include "daemon/inode.h"
#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/supply/memory.h"

static int copy_content(const struct source *source, int to)
{
    int from = open(source->file, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    if (from < 0)
        return errno;
    ssize_t copied;
    do
        copied = sendfile(to, from, NULL, 1 << 30);
    while (copied > 0 || (copied < 0 && errno == EINTR));

    bool kept = copied == 0 && !inode_apply(to, NULL, &source->entry) && fsync(to) == 0;
    int error = kept ? source_check(source, from) : errno;
    close(from);
    return error;
}

static int copy_to(const struct source *source, char *template)
{
    int fd = mkostemp(template, O_CLOEXEC);
    if (fd < 0)
        return errno;
    int error;
    if (source->entry.kind == ENTRY_LINK)
        error = unlink(template) != 0 || symlink(source->entry.target, template) != 0 ? errno : 0;
    else
        error = copy_content(source, fd);
    close(fd);
    return error;
}

static int move_by_copy(const struct source *source, const char *directory, const char *target)
{
    char *copy = join_path(directory, ".freshet-XXXXXX");
    int error = copy_to(source, copy);
    if (!error && (rename(copy, target) != 0 || unlink(source->file) != 0))
        error = errno;
    if (error)
        unlink(copy);
    free(copy);
    return error;
}

static int move(const struct source *source, const char *directory)
{
    char *target = join_path(directory, source->entry.path);
    int error = io_error(io_make_parents(target, 0777));
    if (!error && rename(source->file, target) != 0)
        error = errno == EXDEV ? move_by_copy(source, directory, target) : errno;
    free(target);
    return error;
}

static int dispose(const struct source *source, const char *directory)
{
    struct stat status;
    int error = spot_status(source_spot(source), &status);
    if (error)
        return error == ENOENT ? SOURCE_REMOVED : error;
    struct stamp now = stamp_of(&status);
    if (!stamp_same_version(&source->stamp, &now))
        return SOURCE_CHANGED;
    if (directory)
        return move(source, directory);
    return unlink(source->file) != 0 ? errno : 0;
}

static bool put_away_file(const struct source *source, const char *directory)
{
    int error = dispose(source, directory);
    if (error == SOURCE_CHANGED)
        log_file(SEVERITY_INFO, source->file, "kept: it has changed since it was sent");
    else if (error > 0 && directory)
        log_file(SEVERITY_ERROR, source->file, "cannot be moved to %s: %s", directory,
                 strerror(error));
    else if (error > 0)
        log_file(SEVERITY_ERROR, source->file, "cannot be removed: %s", strerror(error));
    return error <= 0;
}

bool sent_put_away(const struct source *source, const char *directory)
{
    if (source->entry.kind == ENTRY_FILE || source->entry.kind == ENTRY_LINK)
        return put_away_file(source, directory);
    bool done = true;
    const struct source *member;
    STAILQ_FOREACH (member, &source->members, link)
        done &= sent_put_away(member, directory);
    return done;
}
