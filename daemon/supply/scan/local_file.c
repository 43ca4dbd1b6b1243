#include "daemon/supply/scan/local_file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "daemon/inode.h"
#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/supply/util/memory.h"
#include "proto/location.h"

/* A little over the default of fs.lease-break-time. */
#define LEASE_PATIENCE (50 * SECOND)
#define QUIET_LEASE_TIME SECOND
#define LEASE_POLL (10 * MILLISECOND)

struct file_version file_version_of(const struct stat *status)
{
    return (struct file_version){
        .device = status->st_dev,
        .inode = status->st_ino,
        .size = (uint64_t)status->st_size,
        .links = status->st_nlink,
        .modified = status->st_mtim,
        .changed = status->st_ctim,
    };
}

bool file_version_same_inode(const struct file_version *a, const struct file_version *b)
{
    return a->device == b->device && a->inode == b->inode;
}

/* The change time betrays a writer that restores the modification time. But it also moves when
 * another hard link comes or goes, which leaves the content alone. */
bool file_version_equal(const struct file_version *a, const struct file_version *b)
{
    return file_version_same_inode(a, b) && a->size == b->size &&
           io_same_time(a->modified, b->modified) &&
           (io_same_time(a->changed, b->changed) || a->links != b->links);
}

/* The first two words tell which inode it is. */
static uint64_t hash_from(const struct file_version *version, size_t first)
{
    const uint64_t words[] = {
        version->device,
        version->inode,
        version->size,
        (uint64_t)version->modified.tv_sec,
        (uint64_t)version->modified.tv_nsec,
        (uint64_t)version->changed.tv_sec,
        (uint64_t)version->changed.tv_nsec,
    };
    uint64_t hash = 0;
    for (size_t i = first; i < sizeof words / sizeof *words; i++) {
        hash ^= words[i];
        hash = random_next(&hash);
    }
    return hash;
}

uint64_t file_version_number(const struct file_version *version)
{
    return max64(hash_from(version, 2), 1);
}

uint64_t file_version_tag(const struct file_version *version, uint64_t rewrite)
{
    return max64(hash_from(version, 0) ^ (rewrite ? random_next(&rewrite) : 0), 1);
}

int named_path_stat(struct named_path at, struct stat *status)
{
    return fstatat(AT_FDCWD, at.path, status, at.follow ? 0 : AT_SYMLINK_NOFOLLOW) ? errno : 0;
}

uint32_t file_system_of(int fd)
{
    struct statfs system;
    return fstatfs(fd, &system) == 0 ? (uint32_t)system.f_type : 0;
}

int file_error(int error)
{
    if (error == ENOENT || error == ENOTDIR)
        return FILE_WAS_REMOVED;
    return error == ENODATA ? FILE_WAS_CHANGED : error;
}

struct local_file *local_file_from_error(struct named_path at, int error)
{
    size_t size = strlen(at.path) + 1;
    struct local_file *file = must_allocate(sizeof *file + size);
    memcpy(file->path, at.path, size);
    file->entry = (struct entry){.kind = ENTRY_FILE, .path = must_copy(at.name)};
    file->at = (struct named_path){file->path, file->entry.path, at.follow};
    file->error = file_error(error);
    return file;
}

/* Returns why the link must stay behind, or NULL. */
static const char *describe_link(struct local_file *file)
{
    char target[PATH_MAX];
    ssize_t length = readlink(file->path, target, sizeof target);
    if (length < 0) {
        file->error = file_error(errno);
        return NULL;
    }
    file->entry.kind = ENTRY_LINK;
    file->entry.target = must_have(strndup(target, (size_t)length));
    return link_fault(file->entry.path, file->entry.target);
}

/* Returns why the file must stay behind, or NULL. */
static const char *describe(struct local_file *file, const struct stat *status)
{
    struct entry *entry = &file->entry;
    if (strcmp(basename(entry->path), STAGING_DIRECTORY) == 0)
        return "receivers keep their unfinished work under this name";

    file->version = file_version_of(status);
    entry->attributes = inode_attributes(status);
    if (S_ISLNK(status->st_mode))
        return describe_link(file);
    if (S_ISDIR(status->st_mode))
        entry->kind = ENTRY_DIRECTORY;
    else if (S_ISREG(status->st_mode))
        entry->length = entry->transfer_length = file->version.size;
    else
        return "only files, directories and symbolic links are sent";
    return NULL;
}

struct local_file *local_file_from_status(struct named_path at, const struct stat *status)
{
    struct local_file *file = local_file_from_error(at, 0);
    const char *why = describe(file, status);
    if (why) {
        log_file(SEVERITY_WARNING, at.path, "skipped: %s", why);
        file->error = FILE_IS_UNSUPPORTED;
    }
    return file;
}

struct local_file *local_file_at(struct named_path at, unsigned retries)
{
    struct stat status;
    int error = named_path_stat(at, &status);
    struct local_file *file =
        error ? local_file_from_error(at, error) : local_file_from_status(at, &status);
    file->retries = retries;
    return file;
}

struct local_file *local_file_copy(const struct local_file *file)
{
    size_t size = strlen(file->path) + 1;
    struct local_file *copy = must_allocate(sizeof *copy + size);
    memcpy(copy->path, file->path, size);
    must_have(entry_copy(&copy->entry, &file->entry) ? copy : NULL);
    copy->at = (struct named_path){copy->path, copy->entry.path, file->at.follow};
    copy->version = file->version;
    copy->links_move = file->links_move;
    copy->turn = file->turn;
    copy->evidence = file->evidence;
    return copy;
}

struct local_file *local_file_stub(const struct local_file *file, int error)
{
    struct local_file *stub = local_file_from_error(file->at, error);
    stub->entry.priority = file->entry.priority;
    stub->turn = file->turn;
    stub->retries = file->retries;
    return stub;
}

/* By now, the name may be that of a FIFO or a terminal, so open() must not block. It then fails
 * while a file server gives up its lease. */
int local_file_open(const struct local_file *file, const atomic_bool *stopping, int *fd)
{
    int flags = O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY | (file->at.follow ? 0 : O_NOFOLLOW);
    for (uint64_t waited = 0; (*fd = open(file->path, flags)) < 0; waited += LEASE_POLL) {
        if (errno != EAGAIN || waited >= LEASE_PATIENCE)
            return errno == ELOOP || errno == ENXIO ? FILE_WAS_CHANGED : file_error(errno);
        if (stopping && *stopping)
            return ECANCELED;
        if (waited == QUIET_LEASE_TIME)
            log_file(SEVERITY_WARNING, file->path,
                     "another program has a lease on it; waiting for up to fs.lease-break-time");
        usleep(LEASE_POLL);
    }
    return 0;
}

bool local_file_is_unchanged(const struct local_file *file, const struct stat *status)
{
    struct file_version now = file_version_of(status);
    if (file->links_move)
        now.changed = file->version.changed;
    return (now.links || !file->version.links) && file_version_equal(&file->version, &now);
}

void local_file_free(void *file)
{
    entry_clear(&((struct local_file *)file)->entry);
    free(file);
}
