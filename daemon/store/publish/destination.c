#include "daemon/store/publish/destination.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <limits.h>
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/store/publish/commit.h"
#include "daemon/store/publish/existing.h"
#include "daemon/store/publish/ledger.h"

#define LEDGER_PATH STAGING_DIRECTORY "/" LEDGER_NAME

/* Whoever has removed the receive directory may be about to put another in its place. */
#define ABSENCE_GRACE SECOND

struct destination {
    bool is_output;
    char *given_path; /* made absolute, but with its links */
    char *path;       /* without them */
    struct tree tree; /* whose parts it owns */
    struct suspects suspects;
    int ledger; /* -1 without `trust` */
    _Atomic enum existing_policy existing;
    struct handover *handover;

    /* Held over a commit, and to change the directory. It guards these fields and `path`. */
    pthread_mutex_t lock;
    bool root_is_durable;
    bool ledger_is_left_behind;
    uint64_t absent_since;
    int last_error;
};

/* Opening and closing */

static bool open_ledger(struct destination *destination, const char *directory)
{
    destination->ledger = ledger_open(destination->tree.staging, destination->tree.root);
    if (destination->ledger < 0 && errno == EPROTO)
        log_file(SEVERITY_ERROR, directory,
                 LEDGER_PATH " is damaged, or from a later version of freshet; "
                             "removing it lets older versions of files come back");
    else if (destination->ledger < 0)
        result_failure(directory, "open " LEDGER_PATH);
    return destination->ledger >= 0;
}

/* How many directories at the end of the path do not exist, as far as its text can tell. */
static size_t count_missing(const char *directory)
{
    if (strstr(directory, "/./") || strstr(directory, "/..") ||
        strcmp(tree_leaf(directory), ".") == 0)
        return 0;
    size_t count = 0;
    char *copy = strdup(directory);
    for (char *path = copy;
         path && strcmp(path, ".") != 0 && access(path, F_OK) != 0 && errno == ENOENT;
         path = dirname(path))
        count++;
    free(copy);
    return count;
}

/* On failure it removes what was made, since a later sync would not write those names. */
static bool sync_new_directory(int root, char *path, size_t made)
{
    int error = io_error(io_sync_ancestors(root));
    for (; error && made > 0 && rmdir(path) == 0; made--)
        path = dirname(path);
    errno = error;
    return error == 0;
}

/* Returns a descriptor, or -1 with errno. In either case the caller frees *path. */
static int open_root(const char *directory, bool makes, char **path, bool *is_durable)
{
    size_t missing = makes ? count_missing(directory) : 0;
    bool exists = !makes || (io_make_parents(directory, 0777) &&
                             (mkdir(directory, 0777) == 0 || errno == EEXIST));
    *path = exists ? realpath(directory, NULL) : NULL;
    int root = *path ? open(*path, O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC) : -1;
    *is_durable = missing > 0;
    if (root >= 0 && missing > 0 && !sync_new_directory(root, *path, missing))
        io_close(&root);
    return root;
}

static char *absolute_path(const char *path)
{
    if (path[0] == '/')
        return strdup(path);
    char *joined = NULL;
    char *current = getcwd(NULL, 0);
    if (current && asprintf(&joined, "%s/%s", current, path) < 0)
        joined = NULL;
    free(current);
    return joined;
}

static bool open_directory(struct destination *destination, const char *directory,
                           const struct settings *settings)
{
    destination->given_path = absolute_path(directory);
    if (destination->given_path)
        destination->tree.root =
            open_root(directory, true, &destination->path, &destination->root_is_durable);
    if (destination->tree.root < 0) {
        result_failure(directory, "use it as the receive directory");
        return false;
    }
    destination->tree.path = destination->is_output ? NULL : destination->given_path;
    destination->tree.staging =
        staging_open(destination->tree.root, settings->max_staging, settings->keep_unfinished);
    if (!destination->tree.staging)
        result_failure(directory, "keep unfinished work in its " STAGING_DIRECTORY);
    return destination->tree.staging != NULL;
}

static bool open_private_folder(struct destination *destination, const struct settings *settings)
{
    const char *parent = io_temporary_directory();
    char *folder;
    if (asprintf(&folder, "%s/freshet-XXXXXX", parent) < 0)
        folder = NULL;
    bool made = folder && mkdtemp(folder);
    if (!made)
        result_failure(parent, "make a folder for unfinished work (set TMPDIR)");
    bool opened = made && open_directory(destination, folder, settings);
    free(folder);
    return opened;
}

static bool open_parts(struct destination *destination, const struct settings *settings)
{
    const char *directory = settings->directory;
    bool opened = destination->is_output
                      ? open_private_folder(destination, settings)
                      : open_directory(destination, directory, settings) &&
                            (settings->trust.count == 0 || open_ledger(destination, directory));
    if (!opened)
        return false;
    destination->suspects.staging = destination->tree.staging;
    destination->tree.spelling = spelling_new(destination->tree.staging);
    if (!destination->tree.spelling)
        return log_out_of_memory();
    destination->handover = handover_open(&destination->tree, destination->path, settings);
    return destination->handover != NULL;
}

struct destination *destination_open(const struct settings *settings)
{
    struct destination *destination = malloc(sizeof *destination);
    if (!destination) {
        result_failure(settings->directory, "start");
        return NULL;
    }
    *destination = (struct destination){.is_output = strcmp(settings->directory, "-") == 0,
                                        .tree = {.root = -1, .suspects = &destination->suspects},
                                        .ledger = -1,
                                        .existing = settings->existing,
                                        .lock = PTHREAD_MUTEX_INITIALIZER};
    if (open_parts(destination, settings))
        return destination;
    destination_close(destination);
    return NULL;
}

void destination_close(struct destination *destination)
{
    if (!destination)
        return;
    handover_close(destination->handover);
    if (destination->is_output && destination->path) {
        unlinkat(destination->tree.root, STAGING_DIRECTORY "/" LOCK_NAME, 0);
        unlinkat(destination->tree.root, STAGING_DIRECTORY, AT_REMOVEDIR);
        rmdir(destination->path);
    }
    io_close(&destination->ledger);
    spelling_free(destination->tree.spelling);
    staging_close(destination->tree.staging);
    io_close(&destination->tree.root);
    pthread_mutex_destroy(&destination->lock);
    free(destination->given_path);
    free(destination->path);
    free(destination);
}

void destination_stop(struct destination *destination)
{
    handover_stop(destination->handover);
}

void destination_reload(struct destination *destination, const struct settings *settings)
{
    destination->existing = settings->existing;
    if (!handover_reload(destination->handover, settings))
        log_line(SEVERITY_ERROR, "out of memory: \"exec\" stays as it was");
}

bool destination_is_output(const struct destination *destination)
{
    return destination->is_output;
}

bool destination_awaits_hook(const struct destination *destination)
{
    return handover_is_busy(destination->handover);
}

uint64_t destination_waiting_hooks(const struct destination *destination)
{
    return handover_queue_length(destination->handover);
}

uint64_t destination_failed_hooks(const struct destination *destination)
{
    return handover_failures(destination->handover);
}

struct staging *destination_staging(const struct destination *destination)
{
    return destination->tree.staging;
}

/* Following the path. Descriptors keep their numbers, since other threads are using them. */

/* Begins a new ledger if somebody has removed ours, and brings it along to a new directory. */
static bool renew_ledger(struct destination *destination)
{
    bool has_moved = destination->ledger_is_left_behind;
    if (destination->ledger < 0 || (!has_moved && !io_is_unlinked(destination->ledger)))
        return true;
    int fresh = ledger_open(destination->tree.staging, destination->tree.root);
    if (fresh < 0)
        return false;
    if (!has_moved || !ledger_merge(fresh, destination->ledger))
        log_line(SEVERITY_WARNING,
                 LEDGER_PATH " %s, so older versions of earlier files can come back",
                 has_moved ? "could not be brought along in full" : "was removed");
    destination->ledger_is_left_behind = dup3(fresh, destination->ledger, O_CLOEXEC) < 0;
    io_close(&fresh);
    return !destination->ledger_is_left_behind;
}

static bool change_root(struct destination *destination, bool makes)
{
    struct staging *staging = destination->tree.staging;
    char *path;
    bool is_durable;
    int root = open_root(destination->given_path, makes, &path, &is_durable);
    if (root < 0 || (staging_check_place(staging, root) != 0 && !staging_move(staging, root))) {
        io_close(&root);
        free(path);
        return false;
    }
    char former[PATH_MAX];
    io_locate(destination->tree.root, former);
    dup3(root, destination->tree.root, O_CLOEXEC);
    io_close(&root);
    free(destination->path);
    destination->path = path;
    destination->root_is_durable = is_durable;
    destination->ledger_is_left_behind = true;
    log_file(SEVERITY_WARNING, destination->given_path,
             is_durable ? "the receive directory was gone, and has been made anew"
                        : "the receive directory was replaced, moved or mounted over; "
                          "files now go to the one that has this path");
    handover_move(destination->handover, path, former);
    renew_ledger(destination);
    return true;
}

static bool is_absent(const struct destination *destination)
{
    return access(destination->given_path, F_OK) != 0 && errno == ENOENT;
}

static bool follow_root(struct destination *destination, bool makes)
{
    if (!destination->absent_since && is_absent(destination))
        destination->absent_since = clock_now();
    while (makes && clock_now() < destination->absent_since + ABSENCE_GRACE &&
           is_absent(destination))
        usleep(10 * MILLISECOND);
    return change_root(destination, makes);
}

static bool renew_staging(struct destination *destination)
{
    if (!staging_move(destination->tree.staging, destination->tree.root))
        return false;
    log_line(SEVERITY_WARNING, STAGING_DIRECTORY " was removed, and has been made anew");
    destination->ledger_is_left_behind |=
        destination->ledger >= 0 && !io_is_unlinked(destination->ledger);
    handover_move(destination->handover, destination->path, NULL);
    return true;
}

/* With the lock held. False with errno. */
static bool follow(struct destination *destination, bool makes)
{
    const struct tree *tree = &destination->tree;
    int error = tree_check_place(tree);
    if (error == ENOENT)
        error = io_error(follow_root(destination, makes));
    else if (!error && (error = staging_check_place(tree->staging, tree->root)) == ENOENT)
        error = io_error(renew_staging(destination));
    if (!error)
        destination->absent_since = 0;
    errno = error;
    return error == 0;
}

struct result destination_follow(struct destination *destination, const char *path)
{
    if (pthread_mutex_trylock(&destination->lock) != 0)
        return RESULT_OK;
    bool is_there = follow(destination, true);
    pthread_mutex_unlock(&destination->lock);
    return result_of(is_there, path, "reach the receive directory");
}

void destination_keep_house(struct destination *destination)
{
    pthread_mutex_lock(&destination->lock);
    staging_leave_former(destination->tree.staging);
    int error = io_error(follow(destination, false));
    if (!error)
        handover_keep_house(destination->handover);
    else if (error == ENOENT && error != destination->last_error)
        log_file(SEVERITY_WARNING, destination->given_path,
                 "the receive directory is gone; the next file will make it anew");
    else if (error != destination->last_error)
        result_failure(destination->given_path, "use it as the receive directory");
    destination->last_error = error;
    pthread_mutex_unlock(&destination->lock);
}

/* The rules */

bool destination_takes_name(const struct destination *destination, const struct entry *entry)
{
    return !destination->is_output && tree_format(entry) != 0;
}

struct result destination_check_name(const struct destination *destination,
                                     const struct entry *entry, const struct path_limits *limits)
{
    if (!destination_takes_name(destination, entry))
        return RESULT_OK;
    const char *fault = path_fault(entry->path, limits);
    if (fault && !path_fault(entry->path, &(struct path_limits){SIZE_MAX, SIZE_MAX}))
        return result_refusal(CAUSE_LIMIT, entry->path, "%s", fault);
    if (!fault && S_ISLNK(tree_format(entry)))
        fault = link_fault(entry->path, entry->target);
    return fault ? result_refusal(CAUSE_BAD_NAME, entry->path, "%s", fault) : RESULT_OK;
}

struct result destination_quick_check(const struct destination *destination,
                                      const struct entry *entry, struct quick_check *check)
{
    if (!destination_takes_name(destination, entry))
        return RESULT_OK;
    struct stat there = {0};
    int parent = tree_open_parent(&destination->tree, entry);
    if (parent < 0 && errno != ENOENT)
        return tree_failure(entry->path, "open its directory");
    struct result result = parent < 0 ? RESULT_OK : existing_look_up(entry, parent, &there);
    io_close(&parent);
    if (is_ok(result))
        result = existing_check_type(entry, &there);
    if (!is_ok(result))
        return result;

    check->same_size = entry_is_regular_file(entry) && S_ISREG(there.st_mode) &&
                       (uint64_t)there.st_size == entry->length;
    check->same_time = !entry->attributes.has_mtime || there.st_mtime == entry->attributes.mtime;
    check->stays = existing_stays(destination->existing, entry, &there);
    check->differs = entry_is_regular_file(entry) && entry->length != LENGTH_UNKNOWN &&
                     there.st_mode && !check->same_size;
    check->status = there;
    if (destination->ledger >= 0 &&
        !ledger_get(destination->ledger, entry->path, &check->ledger_serial))
        return result_failure(entry->path, "read the ledger");
    check->has_receipt =
        entry_is_regular_file(entry) && handover_has_receipt(destination->handover, entry);
    bool is_replay = destination->ledger >= 0 && entry->serial <= check->ledger_serial;
    check->is_taken = check->has_receipt && (!there.st_mode || (is_replay && !check->same_size));
    if (entry->serial < check->ledger_serial && !check->same_size && !check->stays &&
        !check->is_taken)
        return existing_refuse_rollback(entry, check->ledger_serial);
    return RESULT_OK;
}

int destination_open_file(struct destination *destination, const struct entry *entry,
                          bool bypasses_cache, struct stat *status)
{
    int parent = tree_open_parent(&destination->tree, entry);
    int fd = parent < 0 ? -1 : tree_open_leaf(parent, tree_leaf(entry->path), S_IFREG, status);
    io_close(&parent);
    if (fd >= 0 && bypasses_cache)
        suspects_bypass_cache(&destination->suspects, entry->path, fd);
    return fd;
}

/* Committing */

/* Returns what it cannot do, with errno, or NULL. Another program may have only just made the
 * receive directory. */
static const char *prepare_commit(struct destination *destination)
{
    if (!follow(destination, true))
        return "reach the receive directory";
    if (!destination->root_is_durable && !io_sync_ancestors(destination->tree.root))
        return "sync the receive directory to disk";
    destination->root_is_durable = true;
    return renew_ledger(destination) ? NULL : "write the ledger";
}

static void tell_user(const struct publication *publication)
{
    const struct entry *entry = &publication->entry;
    switch (entry->kind) {
    case ENTRY_DIRECTORY:
        log_file(SEVERITY_DEBUG, entry->path, "made the directory");
        break;
    case ENTRY_LINK:
        log_file(SEVERITY_INFO, entry->path, "received, a link to %s", entry->target);
        break;
    case ENTRY_FILE:
    case ENTRY_CHUNK:
    case ENTRY_BUNDLE:
        log_file(SEVERITY_INFO, entry->path, "received, %" PRIu64 " bytes", publication->size);
    }
}

size_t destination_sort_out(struct destination *destination, struct publication **group,
                            size_t count)
{
    return handover_sort_out(destination->handover, group, count);
}

void destination_commit(struct destination *destination, struct publication *const *group,
                        size_t count)
{
    if (count == 0)
        return;
    pthread_mutex_lock(&destination->lock);
    bool is_free = handover_begin(destination->handover, group, count);
    const char *obstacle = is_free ? prepare_commit(destination) : NULL;
    int error = errno;
    if (is_free && !obstacle)
        commit_group(&destination->tree, destination->ledger, destination->handover,
                     destination->existing, group, count);
    for (size_t i = 0; i < count; i++) {
        assert(destination_takes_name(destination, &group[i]->entry));
        errno = error;
        if (!is_free)
            group[i]->result = (struct result){OUTCOME_FAILED, CAUSE_RECEIVER_STOPPED};
        else if (obstacle)
            group[i]->result = result_failure(group[i]->entry.path, obstacle);
        else if (is_ok(group[i]->result))
            tell_user(group[i]);
    }
    handover_end(destination->handover);
    pthread_mutex_unlock(&destination->lock);
}
