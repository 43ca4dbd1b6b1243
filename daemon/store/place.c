#include "daemon/store/place.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

#include "proto/location.h"

/* What cannot be renamed from the staging directory stops under such a name beside its own. */
struct stopover {
    char name[64];
};

void place_dress(int fd, const struct stat *there, const struct entry *entry)
{
    const char *failed = inode_apply(fd, there, entry);
    char text[128];
    if (failed)
        log_file(SEVERITY_WARNING, entry->path, "cannot set its %s: %s", failed,
                 strerror_r(errno, text, sizeof text));
}

/* What is there */

static bool is_unchanged(const struct stat *then, const struct stat *now)
{
    return then->st_dev == now->st_dev && then->st_ino == now->st_ino &&
           then->st_size == now->st_size && io_same_time(then->st_ctim, now->st_ctim);
}

static bool holds_link(const struct place *place, const struct entry *entry)
{
    char target[PATH_MAX];
    ssize_t size = readlinkat(place->parent, tree_leaf(entry->path), target, sizeof target);
    return size == (ssize_t)strlen(entry->target) &&
           memcmp(target, entry->target, (size_t)size) == 0;
}

static bool holds_content(const struct place *place, const struct delivery *delivery)
{
    struct stat status;
    int theirs = tree_open_regular(place->parent, tree_leaf(delivery->entry->path), &status);
    int ours = staged_open(place->staging, delivery->content, O_RDONLY);
    bool same = theirs >= 0 && ours >= 0 && io_same(theirs, ours, delivery->size);
    io_close(&theirs);
    io_close(&ours);
    return same;
}

bool place_holds(const struct place *place, const struct delivery *delivery)
{
    const struct stat *there = &place->there;
    if (delivery->entry->kind == ENTRY_DIRECTORY)
        return S_ISDIR(there->st_mode);
    if (delivery->entry->kind == ENTRY_LINK)
        return S_ISLNK(there->st_mode) && holds_link(place, delivery->entry);
    if (!S_ISREG(there->st_mode) || (uint64_t)there->st_size != delivery->size)
        return false;
    return delivery->twin ? is_unchanged(delivery->twin, there) : holds_content(place, delivery);
}

static void dress_by_name(const struct place *place, const struct stat *there,
                          const struct entry *entry)
{
    int flags = O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC;
    int fd = openat(place->parent, tree_leaf(entry->path), flags);
    struct stat status;
    if (fd >= 0 && fstat(fd, &status) == 0 &&
        (entry->kind == ENTRY_DIRECTORY ? S_ISDIR(status.st_mode) : S_ISREG(status.st_mode))) {
        place_dress(fd, there, entry);
        syncs_add(place->syncs, fd);
    }
    io_close(&fd);
}

void place_refresh(const struct place *place, const struct entry *entry)
{
    if (inode_matches(&place->there, entry))
        return;
    if (entry->kind == ENTRY_LINK)
        inode_apply_to_link(place->parent, tree_leaf(entry->path), entry);
    else
        dress_by_name(place, &place->there, entry);
}

/* Putting something there */

static bool move_in(const struct place *place, int from, const char *name, const char *leaf)
{
    if (!place->may_replace) {
        if (renameat2(from, name, place->parent, leaf, RENAME_NOREPLACE) == 0)
            return true;
        if (errno != EINVAL) /* which means that the file system cannot promise it */
            return false;
    }
    return renameat(from, name, place->parent, leaf) == 0;
}

static struct stopover new_stopover(const struct place *place)
{
    struct stopover stopover;
    snprintf(stopover.name, sizeof stopover.name, STAGING_DIRECTORY "-%016" PRIx64 ".%" PRIu64,
             place->staging->own_key, atomic_fetch_add(&place->staging->temporaries, 1));
    return stopover;
}

static bool move_on(const struct place *place, const struct stopover *stopover, bool is_whole,
                    const char *leaf)
{
    if (is_whole && move_in(place, place->parent, stopover->name, leaf))
        return true;
    int error = errno;
    unlinkat(place->parent, stopover->name, 0);
    errno = error;
    return false;
}

static bool copy_into(int to, const struct place *place, const struct delivery *delivery)
{
    int from = staged_open(place->staging, delivery->content, O_RDONLY);
    bool copied = from >= 0 && io_copy(to, 0, from, delivery->size);
    io_close(&from);
    if (copied)
        place_dress(to, NULL, delivery->entry);
    return copied && fsync(to) == 0;
}

/* The copy has no name until it is whole, where the file system allows, so a crash leaves none. */
static bool copy_across(const struct place *place, const struct delivery *delivery)
{
    struct stopover stopover = new_stopover(place);
    int to = access("/proc/self/fd", X_OK) == 0
                 ? openat(place->parent, ".", O_TMPFILE | O_WRONLY | O_CLOEXEC, 0600)
                 : -1;
    bool is_named = to < 0;
    if (is_named)
        to = openat(place->parent, stopover.name, O_CREAT | O_EXCL | O_WRONLY | O_CLOEXEC, 0600);
    if (to < 0)
        return false;

    char self[32];
    snprintf(self, sizeof self, "/proc/self/fd/%d", to);
    bool is_whole =
        copy_into(to, place, delivery) &&
        (is_named || linkat(AT_FDCWD, self, place->parent, stopover.name, AT_SYMLINK_FOLLOW) == 0);
    io_close(&to);
    return move_on(place, &stopover, is_whole, tree_leaf(delivery->entry->path));
}

static bool put_file(const struct place *place, const struct delivery *delivery)
{
    const char *leaf = tree_leaf(delivery->entry->path);
    if (move_in(place, place->staging->fd, delivery->content->name, leaf)) {
        staged_forget(place->staging, delivery->content);
        return true;
    }
    if (errno != EXDEV || !copy_across(place, delivery))
        return false;
    staged_remove(place->staging, delivery->content);
    return true;
}

static bool put_link(const struct place *place, const struct entry *entry)
{
    const char *leaf = tree_leaf(entry->path);
    struct stopover stopover = new_stopover(place);
    const char *name = place->there.st_mode ? stopover.name : leaf;
    if (symlinkat(entry->target, place->parent, name) != 0)
        return false;
    inode_apply_to_link(place->parent, name, entry);
    return name == leaf || move_on(place, &stopover, true, leaf);
}

static bool put_directory(const struct place *place, const struct entry *entry)
{
    if (mkdirat(place->parent, tree_leaf(entry->path), inode_mode(entry)) != 0 && errno != EEXIST)
        return false;
    dress_by_name(place, NULL, entry);
    return true;
}

enum outcome place_put(const struct place *place, const struct delivery *delivery)
{
    const struct entry *entry = delivery->entry;
    bool put;
    if (entry->kind == ENTRY_DIRECTORY)
        put = put_directory(place, entry);
    else if (entry->kind == ENTRY_LINK)
        put = put_link(place, entry);
    else
        put = put_file(place, delivery);
    if (put)
        return OUTCOME_PUBLISHED;
    if (errno == EEXIST && !place->may_replace)
        return OUTCOME_IN_PLACE;
    return outcome_failure(entry->path, "put it in place");
}
