#include "daemon/supply/remove/sent_directory.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/io.h"
#include "daemon/supply/scan/listing.h"
#include "daemon/supply/util/memory.h"

struct sent_directory {
    const char *path;
    struct deque made;     /* paths, each after its parent */
    struct deque prepared; /* paths of the directories that get files */

    /* Files come a directory at a time, so the last answers are worth keeping. */
    char *source; /* the directory whose files go to the last of `prepared` */
    bool is_near;
    char *listed;
    struct deque names; /* in that directory, in order */
};

static int try_to_write(const char *directory)
{
    char *path = join_path(directory, ".freshet-XXXXXX");
    int error = mkdtemp(path) && rmdir(path) == 0 ? 0 : errno;
    free(path);
    return error;
}

/* One that is not there has to be made in the nearest that is. */
int sent_directory_check(const char *path, bool tries)
{
    struct stat status;
    if (lstat(path, &status) != 0 && errno == ENOENT && strcmp(path, ".") != 0) {
        char *parent = parent_path(path);
        int error = sent_directory_check(parent, tries);
        free(parent);
        return error;
    }
    if (stat(path, &status) != 0)
        return errno;
    if (!S_ISDIR(status.st_mode))
        return ENOTDIR;
    if (faccessat(AT_FDCWD, path, W_OK | X_OK, AT_EACCESS) != 0)
        return errno;
    return tries ? try_to_write(path) : 0;
}

struct sent_directory *sent_directory_new(const char *path)
{
    struct sent_directory *sent = must_allocate(sizeof *sent);
    sent->path = path;
    return sent;
}

void sent_directory_free(struct sent_directory *sent)
{
    for (size_t i = sent->made.count; i-- > 0;)
        rmdir(deque_at(&sent->made, i));
    deque_clear(&sent->made, free);
    deque_clear(&sent->prepared, free);
    deque_clear(&sent->names, free);
    free(sent->source);
    free(sent->listed);
    free(sent);
}

/* Names that fold together */

/* For a plain name, one look-up can show that the directory tells letter cases apart. */
static bool cannot_fold(const char *path)
{
    char *other = must_copy(path);
    bool is_plain = !strchr(". ", path[strlen(path) - 1]);
    for (char *at = basename(other); *at; at++) {
        unsigned char letter = (unsigned char)*at;
        is_plain &= letter < 0x80 && letter != '~';
        *at = (char)(islower(letter) ? toupper(letter) : tolower(letter));
    }
    bool certain = is_plain && (strcmp(other, path) == 0 ||
                                (lstat(other, &(struct stat){0}) != 0 && errno == ENOENT));
    free(other);
    return certain;
}

static int list(struct sent_directory *sent, const char *directory)
{
    deque_clear(&sent->names, free);
    free(sent->listed);
    sent->listed = must_copy(directory);
    struct listing listing = {.directory = directory, .window = LISTING_WINDOW};
    for (const char *name; (name = listing_next(&listing));)
        must_push(&sent->names, must_copy(name));
    listing_clear(&listing);
    return listing.error;
}

static int compare_to_name(const void *key, const void *name)
{
    return strcmp(key, *(char *const *)name);
}

static bool is_listed(const struct sent_directory *sent, const char *directory, const char *name)
{
    const struct deque *names = &sent->names;
    return names->count && strcmp(sent->listed, directory) == 0 &&
           bsearch(name, names->items + names->head, names->count, sizeof *names->items,
                   compare_to_name);
}

int sent_directory_check_name(struct sent_directory *sent, const char *path)
{
    if (lstat(path, &(struct stat){0}) != 0)
        return errno == ENOENT ? 0 : errno;
    if (cannot_fold(path))
        return 0;
    char *directory = parent_path(path);
    int error = is_listed(sent, directory, basename(path)) ? 0 : list(sent, directory);
    if (!error && !is_listed(sent, directory, basename(path)))
        error = FILE_NAME_FOLDS;
    free(directory);
    return error;
}

/* Directories */

static int make_directory(struct sent_directory *sent, const char *path)
{
    if (mkdir(path, 0777) != 0)
        return errno;
    must_push(&sent->made, must_copy(path));
    return 0;
}

static int make_with_parents(struct sent_directory *sent, const char *path)
{
    int error = make_directory(sent, path);
    if (error == ENOENT && strchr(path, '/')) {
        char *parent = parent_path(path);
        error = make_with_parents(sent, parent);
        free(parent);
        if (!error)
            error = make_directory(sent, path);
    }
    return error == EEXIST ? 0 : error;
}

/* The directory in which the file's name begins, or else its own. */
static char *top_of(const struct local_file *file)
{
    size_t path = strlen(file->path);
    size_t name = strlen(file->at.name);
    if (path == name && strcmp(file->path, file->at.name) == 0)
        return must_copy(".");
    if (path > name && file->path[path - name - 1] == '/' &&
        strcmp(file->path + path - name, file->at.name) == 0)
        return must_have(strndup(file->path, path - name));
    return parent_path(file->path);
}

/* Makes each directory from the top down. None may be one that the file is sent from, which a bind
 * mount or a symbolic link can disguise: the move would replace the file itself, or an unsent one.
 */
static int descend(struct sent_directory *sent, char *target, const struct local_file *file,
                   const char *source)
{
    struct stat top;
    struct stat parent;
    char *top_path = top_of(file);
    int error = stat(top_path, &top) != 0 || stat(source, &parent) != 0 ? file_error(errno) : 0;
    free(top_path);

    char *first = target + strlen(target) - strlen(file->at.name) - 1;
    for (char *slash = first; !error && slash; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        const char *path = slash == first ? sent->path : target;
        error = slash == first ? 0 : sent_directory_check_name(sent, path);
        if (!error)
            error = make_with_parents(sent, path);
        struct stat status;
        if (!error && stat(path, &status) != 0)
            error = errno;
        else if (!error && (io_same_inode(&status, &top) || io_same_inode(&status, &parent)))
            error = FILE_MOVES_ONTO_SOURCE;
        else if (!error)
            sent->is_near = status.st_dev == parent.st_dev;
        *slash = '/';
    }
    return error;
}

int sent_directory_prepare(struct sent_directory *sent, const struct local_file *file,
                           bool *is_near)
{
    char *source = parent_path(file->path);
    char *target = join_path(sent->path, file->at.name);
    char *directory = parent_path(target);
    bool is_known = sent->source && strcmp(sent->source, source) == 0 &&
                    strcmp(deque_at(&sent->prepared, sent->prepared.count - 1), directory) == 0;
    int error = is_known ? 0 : descend(sent, target, file, source);
    if (!error && !is_known)
        must_push(&sent->prepared, must_copy(directory));
    free(sent->source);
    sent->source = error ? NULL : must_copy(source);
    *is_near = sent->is_near;
    free(directory);
    free(target);
    free(source);
    return error;
}

/* Syncing */

static bool is_among(const struct deque *inodes, const struct stat *status)
{
    for (size_t i = 0; i < inodes->count; i++)
        if (io_same_inode(deque_at(inodes, i), status))
            return true;
    return false;
}

/* Up to the root of its file system: whoever made the directories above may not have synced them.
 * Some network file systems cannot sync a directory, and have no need to. */
static int sync_upwards(const char *path, struct deque *synced, bool all)
{
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int error = fd < 0 ? errno : 0;
    for (const struct stat *below = NULL; !error && fd >= 0;) {
        struct stat status;
        error = fstat(fd, &status) != 0 ? errno : 0;
        if (error || is_among(synced, &status) || (below && below->st_dev != status.st_dev))
            break;
        const struct stat *last = deque_at(synced, synced->count - 1);
        if (all && (!last || last->st_dev != status.st_dev) && syncfs(fd) != 0)
            error = errno;
        if (!error && !io_sync(fd) && !(below && errno == EROFS))
            error = errno;
        struct stat *kept = must_allocate(sizeof *kept);
        *kept = status;
        must_push(synced, kept);
        below = kept;

        int parent = openat(fd, "..", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
        if (!error && parent < 0 && errno != EACCES)
            error = errno;
        close(fd);
        fd = parent;
    }
    io_close(&fd);
    return error;
}

int sent_directory_sync(struct sent_directory *sent, bool all)
{
    struct deque synced = {0};
    int error = 0;
    for (size_t i = 0; !error && i < sent->prepared.count; i++)
        error = sync_upwards(deque_at(&sent->prepared, i), &synced, all);
    deque_clear(&synced, free);
    return error;
}

int sent_directory_sync_new(struct sent_directory *sent)
{
    return sent->made.count ? sent_directory_sync(sent, false) : 0;
}
