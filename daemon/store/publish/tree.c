#include "daemon/store/publish/tree.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/inode.h"
#include "daemon/store/filesystem.h"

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

/* One walk from the root. Without `syncs` it only looks. */
struct walk {
    const struct tree *tree;
    const struct entry *entry;
    struct sync_set *syncs;
    const char **first_made;
};

/* Reaching a name */

int tree_check_place(const struct tree *tree)
{
    struct stat ours;
    struct stat there;
    if (!tree->path)
        return 0;
    if (stat(tree->path, &there) != 0 || fstat(tree->root, &ours) != 0)
        return filesystem_says_gone(errno) ? ENOENT : errno;
    return io_same_inode(&ours, &there) ? 0 : ENOENT;
}

const char *tree_leaf(const char *path)
{
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

struct open_directory tree_parent(const struct entry *entry, int fd)
{
    return (struct open_directory){fd, entry->path, (size_t)(tree_leaf(entry->path) - entry->path)};
}

void tree_restore_mtime(int directory, const struct stat *before)
{
    futimens(directory, (struct timespec[]){{.tv_nsec = UTIME_OMIT}, before->st_mtim});
}

/* It also succeeds if somebody else has just made it. */
static bool make_directory(const struct walk *walk, struct open_directory parent, const char *name)
{
    struct spelling *spelling = walk->tree->spelling;
    struct stat before;
    bool keeps_time =
        walk->entry->attributes.has_mtime && parent.length > 0 && fstat(parent.fd, &before) == 0;
    if (!spelling_check_new(spelling, parent, name))
        return false;
    if (mkdirat(parent.fd, name, 0755) != 0)
        return errno == EEXIST;
    if (!*walk->first_made)
        *walk->first_made = parent.path + parent.length;
    if (keeps_time)
        tree_restore_mtime(parent.fd, &before);
    spelling_note_name(spelling, parent, name);
    spelling_note_times(spelling, parent);
    return true;
}

/* Into the part of the path that follows the parent's. */
static int descend(const struct walk *walk, struct open_directory parent)
{
    const int flags = O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC;
    char name[NAME_MAX + 1] = {0};
    size_t length = strcspn(parent.path + parent.length, "/");
    if (length > NAME_MAX) {
        errno = ENAMETOOLONG;
        return -1;
    }
    memcpy(name, parent.path + parent.length, length);
    int fd = openat(parent.fd, name, flags);
    if (fd < 0 && errno == ENOENT && walk->first_made && make_directory(walk, parent, name))
        fd = openat(parent.fd, name, flags);
    if (fd >= 0 && walk->syncs && !spelling_check_existing(walk->tree->spelling, parent, name))
        io_close(&fd);
    if (fd >= 0 && walk->syncs)
        sync_set_add(walk->syncs, parent.fd);
    return fd;
}

/* A file system that folds case or shortens names knows the staging directory by other names. */
static bool is_staging(int fd, const struct staging *staging)
{
    struct stat both[2];
    return fstat(fd, &both[0]) == 0 && fstat(staging_fd(staging), &both[1]) == 0 &&
           io_same_inode(&both[0], &both[1]);
}

static int walk_to_parent(const struct walk *walk)
{
    const char *path = walk->entry->path;
    int fd = fcntl(walk->tree->root, F_DUPFD_CLOEXEC, 0);
    for (const char *at = path, *slash; fd >= 0 && (slash = strchr(at, '/')); at = slash + 1) {
        int parent = fd;
        fd = descend(walk, (struct open_directory){parent, path, (size_t)(at - path)});
        io_close(&parent);
        if (fd >= 0 && at == path && is_staging(fd, walk->tree->staging)) {
            io_close(&fd);
            errno = EXDEV;
        }
    }
    return fd;
}

int tree_open_parent(const struct tree *tree, const struct entry *entry)
{
    return walk_to_parent(&(struct walk){.tree = tree, .entry = entry});
}

int tree_enter_parent(const struct tree *tree, const struct entry *entry, struct sync_set *syncs,
                      const char **first_made)
{
    return walk_to_parent(&(struct walk){tree, entry, syncs, first_made});
}

struct result tree_failure(const char *path, const char *action)
{
    if (errno == ENOTDIR || errno == ELOOP)
        return result_refusal(CAUSE_NAME_TAKEN, path,
                              "a file or symbolic link stands where its path needs a directory");
    if (errno == EXDEV)
        return result_refusal(CAUSE_BAD_NAME, path, "its path leads into the staging directory");
    if (errno == ENOTUNIQ)
        return result_refusal(
            CAUSE_NAME_FOLDED, path,
            "the file system takes its path for another that is spelt differently");
    return result_failure(path, action);
}

int tree_open_leaf(int parent, const char *leaf, mode_t format, struct stat *status)
{
    int fd = openat(parent, leaf, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (fd < 0)
        return -1;
    errno = ESTALE;
    if (fstat(fd, status) != 0 || (status->st_mode & S_IFMT) != format)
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

/* Renaming */

static bool rename_to(const struct tree_name *name, int from, const char *old)
{
    if (!name->there.st_mode) {
        if (renameat2(from, old, name->parent, name->leaf, RENAME_NOREPLACE) == 0)
            return true;
        if (errno != EINVAL) /* which means that the file system cannot promise it */
            return false;
    }
    return renameat(from, old, name->parent, name->leaf) == 0;
}

static struct temporary_name temporary_for(struct staged_file file)
{
    struct temporary_name temporary;
    snprintf(temporary.text, sizeof temporary.text, STAGING_DIRECTORY "-%s", file.name);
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

struct result tree_prepare(const struct publication *publication, bool starts_writeback)
{
    struct staged_file *content = publication->content;
    if (!content)
        return RESULT_OK;
    if (staged_is_left_behind(content) && !staged_bring_along(content, publication->size))
        return result_failure(publication->entry.path, "bring it into the new receive directory");
    int fd = staged_open(content, O_RDWR);
    bool is_ready = fd >= 0 && ftruncate(fd, (off_t)publication->size) == 0;
    if (is_ready) {
        set_attributes(fd, NULL, &publication->entry);
        if (starts_writeback)
            staged_start_writeback(content, fd, 0, 0);
        is_ready = staged_close(content, &fd);
    }
    io_close(&fd);
    return result_of(is_ready, publication->entry.path, "finish its staging file");
}

bool tree_is_as_found(const struct tree_name *name, const struct publication *publication)
{
    const struct stat *found = &publication->found_status;
    return name->there.st_mode && io_same_inode(found, &name->there) &&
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
    if (theirs >= 0 && !(publication->was_read_from_disk && tree_is_as_found(name, publication)))
        suspects_bypass_cache(name->tree->suspects, publication->entry.path, theirs);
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
    return io_sync(to);
}

/* The copy takes the pin's place as the evidence that the file has not been put, so that one rename
 * still decides. It stays if the pin cannot be restored. */
static bool rename_in_place_of_pin(const struct tree_name *name, const char *temporary,
                                   struct staged_file *content)
{
    struct staged_file pin = staged_borrow(content);
    struct staged_file other = staged_unique(content->staging);
    int staging = staging_fd(content->staging);
    if (!sync_set_sync_now(name->syncs, name->parent) || !staged_rename(content, &other))
        return rename_or_remove(name, temporary, false);
    if (sync_set_sync_now(name->syncs, staging) && rename_to(name, name->parent, temporary))
        return true;
    int error = errno;
    if (staged_rename(content, &pin) && sync_set_sync_now(name->syncs, staging))
        rename_or_remove(name, temporary, false);
    errno = error;
    return false;
}

/* The copy has no name until it is whole, where the file system allows, so a crash leaves none. */
static bool copy_across_mounts(const struct tree_name *name, const struct publication *publication)
{
    struct temporary_name temporary = temporary_for(
        publication->is_pinned ? *publication->content : staged_unique(name->tree->staging));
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
    bool is_whole = copy_content(to, publication) &&
                    (is_named || linkat(AT_FDCWD, self, name->parent, temporary.text,
                                        AT_SYMLINK_FOLLOW) == 0) &&
                    io_close_checked(&to);
    io_close(&to);
    return is_whole && publication->is_pinned
               ? rename_in_place_of_pin(name, temporary.text, publication->content)
               : rename_or_remove(name, temporary.text, is_whole);
}

static bool put_file(const struct tree_name *name, const struct publication *publication)
{
    if (rename_to(name, staging_fd(name->tree->staging), publication->content->name))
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
    struct temporary_name temporary = temporary_for(staged_unique(name->tree->staging));
    const char *made = name->there.st_mode ? temporary.text : name->leaf;
    if (symlinkat(publication->entry.target, name->parent, made) != 0)
        return false;
    inode_apply_to_link(name->parent, made, &publication->entry);
    return made == name->leaf || rename_or_remove(name, made, true);
}

static bool put_directory(const struct tree_name *name, const struct publication *publication)
{
    return mkdirat(name->parent, name->leaf, inode_mode(&publication->entry)) == 0;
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

/* A link cannot be opened, and lasts with its directory. So must a directory that is closed to us.
 */
bool tree_adopt(const struct tree_name *name, const struct entry *entry, bool updates,
                struct sync_set *syncs)
{
    mode_t format = tree_format(entry);
    updates = updates && !inode_matches(&name->there, entry);
    if (S_ISLNK(format)) {
        if (updates)
            inode_apply_to_link(name->parent, name->leaf, entry);
        return true;
    }
    int fd = tree_open_leaf(name->parent, name->leaf, format, &(struct stat){0});
    if (fd < 0)
        return S_ISDIR(format) && errno == EACCES;
    if (updates)
        set_attributes(fd, &name->there, entry);
    sync_set_add(syncs, fd);
    io_close(&fd);
    return true;
}

/* Without a journal a rename is several writes: to both directories, and on FAT to the inode. */
static bool needs_sync_after_rename(const struct tree_name *name)
{
    struct stat status;
    return fstat(name->parent, &status) != 0 ||
           !staging_syncfs_covers(name->tree->staging, status.st_dev);
}

bool tree_put(const struct tree_name *name, const struct publication *publication)
{
    struct inode_type type = type_of(&publication->entry);
    assert(type.put && !publication->finding);
    if (!type.put(name, publication))
        return false;
    if (S_ISLNK(type.format) || (S_ISREG(type.format) && !needs_sync_after_rename(name)))
        return true;
    if (S_ISREG(type.format))
        sync_set_add(name->syncs, staging_fd(name->tree->staging));
    int fd = tree_open_leaf(name->parent, name->leaf, type.format, &(struct stat){0});
    if (fd >= 0 && S_ISDIR(type.format))
        set_attributes(fd, NULL, &publication->entry);

    /* Its mode may shut us out, and a program that waits for it may have taken it away. */
    if (fd >= 0 || (errno != EACCES && errno != ENOENT))
        sync_set_add(name->syncs, fd);
    io_close(&fd);
    return true;
}

static enum tree_verdict verdict_if_absent(int directory, const char *name, struct stat *status)
{
    if (fstatat(directory, name, status, AT_SYMLINK_NOFOLLOW) == 0)
        return TREE_WAS_NOT_PUT;
    return errno == ENOENT ? TREE_WAS_PUT : TREE_CANNOT_TELL;
}

/* Without a journal, a power cut may leave a renamed file under both names. */
enum tree_verdict tree_was_put(const struct tree *tree, const char *path,
                               const struct staged_file *pin, struct stat *there)
{
    struct stat pinned;
    int parent = tree_open_parent(tree, &(struct entry){.path = (char *)path});
    bool is_in_reach = parent >= 0 || errno == ENOENT;
    if (parent < 0 || fstatat(parent, tree_leaf(path), there, AT_SYMLINK_NOFOLLOW) != 0)
        *there = (struct stat){0};
    enum tree_verdict verdict = verdict_if_absent(staging_fd(tree->staging), pin->name, &pinned);
    if (verdict == TREE_WAS_NOT_PUT && there->st_mode && io_same_inode(&pinned, there))
        verdict = TREE_WAS_PUT;
    else if (verdict == TREE_WAS_PUT && parent >= 0)
        verdict = verdict_if_absent(parent, temporary_for(*pin).text, &pinned);
    else if (verdict == TREE_WAS_PUT && !is_in_reach)
        verdict = TREE_CANNOT_TELL;
    io_close(&parent);
    return verdict;
}

/* Taking back */

/* The path is the first `length` bytes of the entry's. */
static bool remove_path(const struct tree *tree, const struct entry *entry, size_t length,
                        int flags)
{
    char *path = strndup(entry->path, length);
    int parent = path ? tree_open_parent(tree, &(struct entry){.path = path}) : -1;
    struct stat before;
    bool is_removed =
        parent >= 0 && fstat(parent, &before) == 0 && unlinkat(parent, tree_leaf(path), flags) == 0;
    if (is_removed && strchr(path, '/'))
        tree_restore_mtime(parent, &before);
    io_close(&parent);
    free(path);
    return is_removed;
}

bool tree_take_back(const struct tree *tree, const struct publication *publication)
{
    const struct entry *entry = &publication->entry;
    size_t length = strlen(entry->path);
    bool is_gone = publication->took_free_name &&
                   remove_path(tree, entry, length, S_ISDIR(tree_format(entry)) ? AT_REMOVEDIR : 0);
    for (; publication->first_made && entry->path + length > publication->first_made; length--)
        if (entry->path[length] == '/')
            remove_path(tree, entry, length, AT_REMOVEDIR);
    return is_gone;
}
