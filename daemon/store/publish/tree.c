#include "daemon/store/publish/tree.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

#include "daemon/inode.h"

/* What cannot be renamed from the staging directory is first made under such a name, beside its
 * own. */
struct temporary_name {
    char text[64];
};

/* How one type of inode is recognised and made. put() sets errno on failure. */
struct inode_type {
    mode_t format;
    bool (*holds)(const struct tree_name *name, const struct publication *publication);
    bool (*put)(const struct tree_name *name, const struct publication *publication);
};

/* Syncing */

static void sync_now(struct sync_set *set, int fd)
{
    /* EINVAL comes from a file system that has no way to sync this. */
    if (fsync(fd) != 0 && errno != EINVAL)
        set->error = errno;
}

static bool stat_both(int one, int other, struct stat both[2])
{
    return fstat(one, &both[0]) == 0 && fstat(other, &both[1]) == 0;
}

void sync_set_add(struct sync_set *set, int fd)
{
    struct stat both[2];
    if (set->count < FEW_SYNCS) {
        int copy = fcntl(fd, F_DUPFD_CLOEXEC, 0);
        if (copy >= 0)
            set->fds[set->count++] = copy;
        else
            sync_now(set, fd);
    } else if (stat_both(fd, set->root, both) && both[0].st_dev == both[1].st_dev) {
        set->needs_syncfs = true;
    } else {
        sync_now(set, fd);
    }
}

bool sync_set_flush(struct sync_set *set)
{
    if (set->needs_syncfs && syncfs(set->root) != 0)
        set->error = errno;
    for (size_t i = 0; i < set->count; i++) {
        sync_now(set, set->fds[i]);
        close(set->fds[i]);
    }
    int error = set->error;
    *set = (struct sync_set){.root = set->root};
    errno = error;
    return error == 0;
}

/* Reaching a name */

const char *tree_leaf(const char *path)
{
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

void tree_restore_mtime(int directory, const struct stat *before)
{
    futimens(directory, (struct timespec[]){{.tv_nsec = UTIME_OMIT}, before->st_mtim});
}

static bool make_parent(int grandparent, const char *name, bool keep_time, struct sync_set *made)
{
    struct stat before;
    keep_time = keep_time && fstat(grandparent, &before) == 0;
    if (mkdirat(grandparent, name, 0755) != 0 && errno != EEXIST)
        return false;
    if (keep_time)
        tree_restore_mtime(grandparent, &before);
    sync_set_add(made, grandparent);
    return true;
}

static int descend(int parent, const char *part, size_t length, bool keep_time,
                   struct sync_set *made)
{
    const int flags = O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC;
    char name[NAME_MAX + 1] = {0};
    if (length > NAME_MAX) {
        errno = ENAMETOOLONG;
        return -1;
    }
    memcpy(name, part, length);
    int fd = openat(parent, name, flags);
    if (fd < 0 && errno == ENOENT && made && make_parent(parent, name, keep_time, made))
        fd = openat(parent, name, flags);
    return fd;
}

static bool is_same_inode(const struct stat *one, const struct stat *other)
{
    return one->st_dev == other->st_dev && one->st_ino == other->st_ino;
}

/* A file system that folds case or shortens names knows the staging directory by other names. */
static bool is_staging(int fd, const struct staging *staging)
{
    struct stat both[2];
    return stat_both(fd, staging_fd(staging), both) && is_same_inode(&both[0], &both[1]);
}

int tree_open_parent(int root, const struct staging *staging, const struct entry *entry,
                     struct sync_set *made)
{
    int fd = fcntl(root, F_DUPFD_CLOEXEC, 0);
    for (const char *at = entry->path, *slash; fd >= 0 && (slash = strchr(at, '/'));
         at = slash + 1) {
        int parent = fd;
        bool at_top = at == entry->path;
        fd =
            descend(parent, at, (size_t)(slash - at), entry->attributes.has_mtime && !at_top, made);
        io_close(&parent);
        if (fd >= 0 && at_top && is_staging(fd, staging)) {
            io_close(&fd);
            errno = EXDEV;
        }
    }
    return fd;
}

struct result tree_failure(const char *path)
{
    if (errno == ENOTDIR || errno == ELOOP)
        return result_refusal(CAUSE_NAME_TAKEN, path,
                              "a file or symbolic link stands where its path needs a directory");
    if (errno == EXDEV)
        return result_refusal(CAUSE_BAD_NAME, path, "its path leads into the staging directory");
    return result_failure(path, "open its directory");
}

int tree_open_leaf(int parent, const char *leaf, mode_t format, struct stat *status)
{
    int fd = openat(parent, leaf, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (fd >= 0 && (fstat(fd, status) != 0 || (status->st_mode & S_IFMT) != format))
        io_close(&fd);
    return fd;
}

/* Attributes. `there` is NULL for a new inode. */

static void set_attributes(int fd, const struct stat *there, const struct entry *entry)
{
    const char *failed = inode_apply(fd, there, entry);
    char text[128];
    if (failed)
        log_file(SEVERITY_WARNING, entry->path, "cannot set its %s: %s", failed,
                 strerror_r(errno, text, sizeof text));
}

static void set_attributes_by_name(const struct tree_name *name, const struct stat *there,
                                   const struct entry *entry)
{
    int fd = tree_open_leaf(name->parent, name->leaf, tree_format(entry), &(struct stat){0});
    if (fd >= 0) {
        set_attributes(fd, there, entry);
        sync_set_add(name->syncs, fd);
        close(fd);
    }
}

void tree_update_attributes(const struct tree_name *name, const struct entry *entry)
{
    if (inode_matches(&name->there, entry))
        return;
    if (S_ISLNK(name->there.st_mode))
        inode_apply_to_link(name->parent, name->leaf, entry);
    else
        set_attributes_by_name(name, &name->there, entry);
}

/* Renaming */

static bool rename_to(const struct tree_name *name, int from, const char *old)
{
    if (!name->may_replace) {
        if (renameat2(from, old, name->parent, name->leaf, RENAME_NOREPLACE) == 0)
            return true;
        if (errno != EINVAL) /* which means that the file system cannot promise it */
            return false;
    }
    return renameat(from, old, name->parent, name->leaf) == 0;
}

static struct temporary_name new_temporary(const struct tree_name *name)
{
    struct temporary_name temporary;
    snprintf(temporary.text, sizeof temporary.text, STAGING_DIRECTORY "-%s",
             staged_unique(name->staging).name);
    return temporary;
}

static bool rename_or_remove(const struct tree_name *name, const char *temporary, bool is_whole)
{
    if (is_whole && rename_to(name, name->parent, temporary))
        return true;
    int error = errno;
    unlinkat(name->parent, temporary, 0);
    errno = error;
    return false;
}

/* Regular files */

struct result tree_prepare(const struct publication *publication, struct sync_set *syncs)
{
    if (!publication->content)
        return RESULT_OK;
    int fd = staged_open(publication->content, O_RDWR);
    bool is_cut = fd >= 0 && ftruncate(fd, (off_t)publication->size) == 0;
    if (is_cut) {
        set_attributes(fd, NULL, &publication->entry);
        sync_set_add(syncs, fd);
    }
    io_close(&fd);
    return result_of(is_cut, publication->entry.path, "finish its staging file");
}

bool tree_is_as_found(const struct tree_name *name, const struct publication *publication)
{
    const struct stat *found = &publication->found_status;
    return name->there.st_mode && is_same_inode(found, &name->there) &&
           found->st_size == name->there.st_size &&
           io_same_time(found->st_ctim, name->there.st_ctim);
}

static bool holds_file(const struct tree_name *name, const struct publication *publication)
{
    if ((uint64_t)name->there.st_size != publication->size)
        return false;
    if (publication->finding)
        return publication->finding == FOUND_SAME && tree_is_as_found(name, publication);
    int theirs = tree_open_leaf(name->parent, name->leaf, S_IFREG, &(struct stat){0});
    int ours = staged_open(publication->content, O_RDONLY);
    bool same = theirs >= 0 && ours >= 0 && io_same(theirs, ours, publication->size);
    io_close(&theirs);
    io_close(&ours);
    return same;
}

static bool copy_content(int to, const struct publication *publication)
{
    if (!staged_copy(publication->content, publication->size, to, 0))
        return false;
    set_attributes(to, NULL, &publication->entry);
    return fsync(to) == 0;
}

/* The copy has no name until it is whole, where the file system allows, so a crash leaves none. */
static bool copy_across_mounts(const struct tree_name *name, const struct publication *publication)
{
    struct temporary_name temporary = new_temporary(name);
    int to = access("/proc/self/fd", X_OK) == 0
                 ? openat(name->parent, ".", O_TMPFILE | O_WRONLY | O_CLOEXEC, 0600)
                 : -1;
    bool is_named = to < 0;
    if (is_named)
        to = openat(name->parent, temporary.text, O_CREAT | O_EXCL | O_WRONLY | O_CLOEXEC, 0600);
    if (to < 0)
        return false;

    char self[32];
    snprintf(self, sizeof self, "/proc/self/fd/%d", to);
    bool is_whole =
        copy_content(to, publication) &&
        (is_named || linkat(AT_FDCWD, self, name->parent, temporary.text, AT_SYMLINK_FOLLOW) == 0);
    io_close(&to);
    return rename_or_remove(name, temporary.text, is_whole);
}

static bool put_file(const struct tree_name *name, const struct publication *publication)
{
    if (rename_to(name, staging_fd(name->staging), publication->content->name))
        staged_forget(publication->content);
    else if (errno == EXDEV && copy_across_mounts(name, publication))
        staged_release(publication->content, false);
    return !staged_exists(publication->content);
}

/* Symbolic links and directories */

static bool holds_link(const struct tree_name *name, const struct publication *publication)
{
    const char *wanted = publication->entry.target;
    char target[PATH_MAX];
    ssize_t size = readlinkat(name->parent, name->leaf, target, sizeof target);
    return size == (ssize_t)strlen(wanted) && memcmp(target, wanted, (size_t)size) == 0;
}

static bool put_link(const struct tree_name *name, const struct publication *publication)
{
    struct temporary_name temporary = new_temporary(name);
    const char *made = name->there.st_mode ? temporary.text : name->leaf;
    if (symlinkat(publication->entry.target, name->parent, made) != 0)
        return false;
    inode_apply_to_link(name->parent, made, &publication->entry);
    return made == name->leaf || rename_or_remove(name, made, true);
}

static bool put_directory(const struct tree_name *name, const struct publication *publication)
{
    if (mkdirat(name->parent, name->leaf, inode_mode(&publication->entry)) != 0 && errno != EEXIST)
        return false;
    set_attributes_by_name(name, NULL, &publication->entry);
    return true;
}

/* Any kind of entry */

static struct inode_type type_of(const struct entry *entry)
{
    switch (entry->kind) {
    case ENTRY_FILE:
    case ENTRY_CHUNK: /* the last one stands for its stream */
        return (struct inode_type){S_IFREG, holds_file, put_file};
    case ENTRY_LINK:
        return (struct inode_type){S_IFLNK, holds_link, put_link};
    case ENTRY_DIRECTORY:
        return (struct inode_type){S_IFDIR, NULL, put_directory};
    case ENTRY_BUNDLE:
        break;
    }
    return (struct inode_type){0};
}

mode_t tree_format(const struct entry *entry)
{
    return type_of(entry).format;
}

bool tree_holds(const struct tree_name *name, const struct publication *publication)
{
    struct inode_type type = type_of(&publication->entry);
    return (name->there.st_mode & S_IFMT) == type.format &&
           (!type.holds || type.holds(name, publication));
}

bool tree_put(const struct tree_name *name, const struct publication *publication)
{
    struct inode_type type = type_of(&publication->entry);
    assert(type.put && !publication->finding);
    return type.put(name, publication);
}
