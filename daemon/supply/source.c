#include "daemon/supply/source.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/inode.h"
#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/supply/memory.h"
#include "proto/base.h"
#include "proto/location.h"

struct stamp stamp_of(const struct stat *status)
{
    return (struct stamp){
        .device = status->st_dev,
        .inode = status->st_ino,
        .size = (uint64_t)status->st_size,
        .links = status->st_nlink,
        .modified = status->st_mtim,
        .changed = status->st_ctim,
    };
}

bool stamp_same_file(const struct stamp *a, const struct stamp *b)
{
    return a->device == b->device && a->inode == b->inode;
}

/* The change time betrays a writer that restores the modification time. But it also moves when
 * another hard link comes or goes, which leaves the content alone. */
bool stamp_same_version(const struct stamp *a, const struct stamp *b)
{
    return stamp_same_file(a, b) && a->size == b->size && io_same_time(a->modified, b->modified) &&
           (io_same_time(a->changed, b->changed) || a->links != b->links);
}

int spot_status(struct spot spot, struct stat *status)
{
    return fstatat(AT_FDCWD, spot.file, status, spot.follow ? 0 : AT_SYMLINK_NOFOLLOW) ? errno : 0;
}

struct source *source_new(enum entry_kind kind, const char *name)
{
    struct source *source = must_allocate(sizeof *source);
    source->entry.kind = kind;
    source->entry.path = must_have(strdup(name));
    STAILQ_INIT(&source->members);
    return source;
}

static int file_error(int error)
{
    if (error == ENOENT || error == ENOTDIR)
        return SOURCE_REMOVED;
    return error == ENODATA ? SOURCE_CHANGED : error;
}

struct source *source_from_error(struct spot spot, int error)
{
    struct source *source = source_new(ENTRY_FILE, spot.name);
    source->file = must_have(strdup(spot.file));
    source->follow = spot.follow;
    source->error = file_error(error);
    return source;
}

/* Returns why the link must stay behind, or NULL. */
static const char *describe_link(struct source *source)
{
    char target[PATH_MAX];
    ssize_t length = readlink(source->file, target, sizeof target);
    if (length < 0) {
        source->error = file_error(errno);
        return NULL;
    }
    source->entry.kind = ENTRY_LINK;
    source->entry.target = must_have(strndup(target, (size_t)length));
    return link_fault(source->entry.path, source->entry.target);
}

/* Returns why the source must stay behind, or NULL. */
static const char *describe(struct source *source, const struct stat *status)
{
    struct entry *entry = &source->entry;
    const char *slash = strrchr(entry->path, '/');
    if (strcmp(slash ? slash + 1 : entry->path, STAGING_DIRECTORY) == 0)
        return "receivers keep their unfinished work under this name";

    source->stamp = stamp_of(status);
    entry->attributes = inode_attributes(status);
    if (S_ISLNK(status->st_mode))
        return describe_link(source);
    if (S_ISDIR(status->st_mode))
        entry->kind = ENTRY_DIRECTORY;
    else if (S_ISREG(status->st_mode))
        entry->length = entry->transfer_length = source->stamp.size;
    else
        return "only files, directories and symbolic links are sent";
    return NULL;
}

struct source *source_from_status(struct spot spot, const struct stat *status)
{
    struct source *source = source_from_error(spot, 0);
    const char *why = describe(source, status);
    if (!why)
        return source;
    log_file(SEVERITY_WARNING, spot.file, "skipped: %s", why);
    source_free(source);
    return NULL;
}

struct source *source_from_spot(struct spot spot)
{
    struct stat status;
    int error = spot_status(spot, &status);
    return error ? source_from_error(spot, error) : source_from_status(spot, &status);
}

void source_free(struct source *source)
{
    if (!source)
        return;
    if (source->spool)
        spool_give_back(source->spool, source->spooled);
    source_list_free(&source->members);
    entry_clear(&source->entry);
    free(source->file);
    free(source);
}

void source_list_free(struct source_list *list)
{
    for (struct source *source; (source = source_list_take(list));)
        source_free(source);
}

struct source *source_list_take(struct source_list *list)
{
    struct source *first = STAILQ_FIRST(list);
    if (first)
        STAILQ_REMOVE_HEAD(list, link);
    return first;
}

struct spot source_spot(const struct source *source)
{
    return (struct spot){source->file, source->entry.path, source->follow};
}

const char *source_label(const struct source *source)
{
    return source->file ? source->file : source->entry.path;
}

int source_open(const struct source *source, int *fd)
{
    *fd = -1;
    if (source->spool || source->memory)
        return 0;
    /* By now, the name may be that of a FIFO or a terminal. */
    int flags = O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY | (source->follow ? 0 : O_NOFOLLOW);
    *fd = open(source->file, flags);
    if (*fd >= 0)
        return 0;
    return errno == ELOOP ? SOURCE_CHANGED : file_error(errno);
}

int source_read(const struct source *source, int fd, void *bytes, size_t size, uint64_t offset)
{
    if (source->spool)
        return spool_read(source->spool, bytes, size, source->spooled.offset + offset);
    if (!source->memory)
        return file_error(io_error(io_read_exactly(fd, bytes, size, offset)));
    memcpy(bytes, source->memory + offset, size);
    return 0;
}

int source_check(const struct source *source, int fd)
{
    struct stat status;
    if (fd < 0)
        return 0;
    if (fstat(fd, &status) != 0)
        return errno;
    if (status.st_nlink == 0 && source->stamp.links != 0)
        return SOURCE_REMOVED;
    struct stamp now = stamp_of(&status);
    return stamp_same_version(&source->stamp, &now) ? 0 : SOURCE_CHANGED;
}

int source_scan(const struct source *source, uint8_t buffer[SCAN_BUFFER_SIZE], source_sink *sink,
                void *context)
{
    uint64_t length = source->entry.transfer_length;
    int fd;
    int error = source_open(source, &fd);
    for (uint64_t offset = 0; !error && offset < length; offset += SCAN_BUFFER_SIZE) {
        size_t size = min64(length - offset, SCAN_BUFFER_SIZE);
        error = source_read(source, fd, buffer, size, offset);
        if (!error)
            error = sink(context, (struct span){buffer, size});
    }
    if (!error)
        error = source_check(source, fd);
    if (fd >= 0)
        close(fd);
    return error;
}
