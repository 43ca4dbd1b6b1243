#include "daemon/store/publish/destination.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/inode.h"
#include "daemon/store/publish/hook.h"
#include "daemon/store/publish/ledger.h"
#include "daemon/store/publish/tree.h"

#define LEDGER_PATH STAGING_DIRECTORY "/" LEDGER_NAME

struct destination {
    bool is_output;
    char *path; /* absolute */
    int root;
    struct staging *staging;
    int ledger; /* -1 without `trust` */
    _Atomic enum existing_policy existing;
    struct hook *hook;
};

/* One call of destination_commit(). */
struct commit {
    struct destination *destination;
    struct sync_set syncs;

    /* The directory of the entry that came last stays open, since it is often that of the next. */
    const struct entry *last;
    int parent;
    struct stat parent_before;
    bool parent_changed;
};

/* Opening and closing */

static bool open_ledger(struct destination *destination, const char *directory)
{
    destination->ledger = ledger_open(destination->staging, destination->root);
    if (destination->ledger < 0 && errno == EPROTO)
        log_file(SEVERITY_ERROR, directory,
                 LEDGER_PATH " is damaged, or from a later version of freshet; "
                             "removing it lets older versions of files come back");
    else if (destination->ledger < 0)
        result_failure(directory, "open " LEDGER_PATH);
    return destination->ledger >= 0;
}

static bool open_directory(struct destination *destination, const char *directory,
                           const struct settings *settings)
{
    if (io_make_parents(directory, 0777) && (mkdir(directory, 0777) == 0 || errno == EEXIST))
        destination->path = realpath(directory, NULL);
    if (destination->path)
        destination->root = open(destination->path, O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (destination->root < 0) {
        result_failure(directory, "use it as the receive directory");
        return false;
    }
    destination->staging =
        staging_open(destination->root, settings->max_staging, settings->keep_unfinished);
    if (!destination->staging)
        result_failure(directory, "keep unfinished work in its " STAGING_DIRECTORY);
    return destination->staging != NULL;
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
    destination->hook = hook_new(destination->path);
    return (destination->hook && hook_set_command(destination->hook, &settings->exec)) ||
           log_out_of_memory();
}

struct destination *destination_open(const struct settings *settings)
{
    struct destination *destination = malloc(sizeof *destination);
    if (!destination) {
        result_failure(settings->directory, "start");
        return NULL;
    }
    *destination = (struct destination){.is_output = strcmp(settings->directory, "-") == 0,
                                        .root = -1,
                                        .ledger = -1,
                                        .existing = settings->existing};
    if (open_parts(destination, settings))
        return destination;
    destination_close(destination);
    return NULL;
}

bool destination_close(struct destination *destination)
{
    if (!destination)
        return true;
    bool all_started = hook_free(destination->hook);
    if (destination->is_output && destination->path) {
        unlinkat(destination->root, STAGING_DIRECTORY "/" LOCK_NAME, 0);
        unlinkat(destination->root, STAGING_DIRECTORY, AT_REMOVEDIR);
        rmdir(destination->path);
    }
    io_close(&destination->ledger);
    staging_close(destination->staging);
    io_close(&destination->root);
    free(destination->path);
    free(destination);
    return all_started;
}

void destination_reload(struct destination *destination, const struct settings *settings)
{
    destination->existing = settings->existing;
    if (!hook_set_command(destination->hook, &settings->exec))
        log_line(SEVERITY_ERROR, "out of memory: \"exec\" stays as it was");
}

bool destination_is_output(const struct destination *destination)
{
    return destination->is_output;
}

bool destination_awaits_hook(const struct destination *destination)
{
    return hook_is_busy(destination->hook);
}

uint64_t destination_failed_hooks(const struct destination *destination)
{
    return hook_failures(destination->hook);
}

struct staging *destination_staging(const struct destination *destination)
{
    return destination->staging;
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

static bool is_older(struct timespec a, struct timespec b)
{
    return a.tv_sec != b.tv_sec ? a.tv_sec < b.tv_sec : a.tv_nsec < b.tv_nsec;
}

static bool policy_keeps(enum existing_policy policy, const struct entry *entry,
                         const struct stat *there)
{
    if (!there->st_mode)
        return false;
    if (policy == EXISTING_NEWER && !S_ISDIR(there->st_mode))
        return entry->attributes.has_mtime && !is_older(there->st_mtim, inode_mtime(entry));
    return policy == EXISTING_KEEP;
}

/* Refuses an entry whose name holds another type. It leaves st_mode 0 if the name is free. */
static struct result check_existing(const struct entry *entry, int parent, struct stat *there)
{
    if (fstatat(parent, tree_leaf(entry->path), there, AT_SYMLINK_NOFOLLOW) != 0) {
        there->st_mode = 0;
        return result_of(errno == ENOENT, entry->path, "look up its name");
    }
    if (S_ISDIR(tree_format(entry)) && !S_ISDIR(there->st_mode))
        return result_refusal(CAUSE_NAME_TAKEN, entry->path,
                              "it is a directory, but a file or link has its name");
    if (!S_ISDIR(tree_format(entry)) && S_ISDIR(there->st_mode))
        return result_refusal(CAUSE_NAME_TAKEN, entry->path, "a directory has its name");
    return RESULT_OK;
}

static struct result keep_existing(const struct entry *entry)
{
    log_file(SEVERITY_WARNING, entry->path,
             "kept what is there, which differs from the sender's, as \"existing\" demands");
    return (struct result){OUTCOME_KEPT, CAUSE_EXISTING};
}

static struct result refuse_rollback(const struct entry *entry, uint64_t ledger_serial)
{
    return result_refusal(CAUSE_OLDER, entry->path,
                          "it is older than a version that was received before (serial %" PRIu64
                          ", not %" PRIu64 "), and may be a replay",
                          entry->serial, ledger_serial);
}

struct result destination_quick_check(const struct destination *destination,
                                      const struct entry *entry, struct quick_check *check)
{
    if (!destination_takes_name(destination, entry))
        return RESULT_OK;
    struct stat there = {0};
    int parent = tree_open_parent(destination->root, destination->staging, entry, NULL);
    if (parent < 0 && errno != ENOENT)
        return tree_failure(entry->path);
    struct result result = parent < 0 ? RESULT_OK : check_existing(entry, parent, &there);
    io_close(&parent);
    if (!is_ok(result))
        return result;

    check->same_size = entry_is_regular_file(entry) && S_ISREG(there.st_mode) &&
                       (uint64_t)there.st_size == entry->length;
    check->same_time = !entry->attributes.has_mtime || there.st_mtime == entry->attributes.mtime;
    check->stays = policy_keeps(destination->existing, entry, &there);
    check->differs = entry_is_regular_file(entry) && entry->length != LENGTH_UNKNOWN &&
                     there.st_mode && !check->same_size;
    check->status = there;
    if (destination->ledger >= 0 &&
        !ledger_get(destination->ledger, entry->path, &check->ledger_serial))
        return result_failure(entry->path, "read the ledger");
    if (entry->serial < check->ledger_serial && !check->same_size && !check->stays)
        return refuse_rollback(entry, check->ledger_serial);
    return RESULT_OK;
}

int destination_open_file(const struct destination *destination, const struct entry *entry,
                          struct stat *status)
{
    int parent = tree_open_parent(destination->root, destination->staging, entry, NULL);
    int fd = parent < 0 ? -1 : tree_open_leaf(parent, tree_leaf(entry->path), S_IFREG, status);
    io_close(&parent);
    return fd;
}

/* Committing */

static size_t parent_length(const struct entry *entry)
{
    return (size_t)(tree_leaf(entry->path) - entry->path);
}

/* An entry with a time leaves its parent's as it was, so a tree ends with the sender's times. */
static void close_parent(struct commit *commit)
{
    if (commit->parent_changed) {
        if (commit->last->attributes.has_mtime && parent_length(commit->last) > 0)
            tree_restore_mtime(commit->parent, &commit->parent_before);
        sync_set_add(&commit->syncs, commit->parent);
    }
    commit->parent_changed = false;
    io_close(&commit->parent);
}

static bool open_parent(struct commit *commit, const struct entry *entry, bool make)
{
    const struct entry *last = commit->last;
    size_t length = parent_length(entry);
    if (commit->parent >= 0 && last->attributes.has_mtime == entry->attributes.has_mtime &&
        parent_length(last) == length && memcmp(last->path, entry->path, length) == 0)
        return true;
    close_parent(commit);
    commit->last = entry;
    commit->parent = tree_open_parent(commit->destination->root, commit->destination->staging,
                                      entry, make ? &commit->syncs : NULL);
    if (commit->parent >= 0 && fstat(commit->parent, &commit->parent_before) != 0)
        io_close(&commit->parent);
    return commit->parent >= 0;
}

/* An older version may be in place, but changes nothing. */
static struct result put_under_name(struct commit *commit, const struct publication *publication)
{
    const struct entry *entry = &publication->entry;
    bool is_rollback = entry->serial < publication->ledger_serial;
    bool has_parent = open_parent(commit, entry, !is_rollback && !publication->finding);
    enum existing_policy policy = commit->destination->existing;
    struct tree_name name = {commit->destination->staging, &commit->syncs, commit->parent,
                             tree_leaf(entry->path), .may_replace = policy != EXISTING_KEEP};
    struct result result = has_parent ? check_existing(entry, name.parent, &name.there) : RESULT_OK;
    if (!is_ok(result))
        return result;
    bool stays = policy_keeps(policy, entry, &name.there);
    if (tree_holds(&name, publication)) {
        if (!is_rollback && !stays)
            tree_update_attributes(&name, entry);
        log_file(SEVERITY_DEBUG, entry->path, "is in place already");
        return RESULT_IN_PLACE;
    }
    if (publication->finding && !tree_is_as_found(&name, publication))
        return RESULT_ABANDONED;
    if (stays)
        return keep_existing(entry);
    if (is_rollback)
        return refuse_rollback(entry, publication->ledger_serial);
    if (publication->finding)
        return RESULT_ABANDONED;
    if (!has_parent)
        return tree_failure(entry->path);
    commit->parent_changed = true;
    if (tree_put(&name, publication))
        return RESULT_OK;
    return errno == EEXIST && !name.may_replace ? keep_existing(entry)
                                                : result_failure(entry->path, "put it in place");
}

/* Begins a new ledger if somebody has removed ours. The descriptor keeps its number, since other
 * threads are using it. */
static bool recreate_ledger(struct destination *destination)
{
    if (!io_is_unlinked(destination->ledger))
        return true;
    int fresh = ledger_open(destination->staging, destination->root);
    bool made = fresh >= 0 && dup3(fresh, destination->ledger, O_CLOEXEC) >= 0;
    if (made)
        log_line(SEVERITY_WARNING,
                 LEDGER_PATH " was removed, so older versions of earlier files can come back");
    io_close(&fresh);
    return made;
}

/* The lock is held over the renames, so that receivers publish in the ledger's order. */
static bool lock_and_raise_serials(struct destination *destination,
                                   struct publication *const *group, size_t count)
{
    int ledger = destination->ledger;
    if (!recreate_ledger(destination) || !ledger_lock(ledger))
        return false;
    for (size_t i = 0; i < count; i++) {
        const struct entry *entry = &group[i]->entry;
        if (is_ok(group[i]->result) &&
            !ledger_raise(ledger, entry->path, entry->serial, &group[i]->ledger_serial))
            return false;
    }
    return fdatasync(ledger) == 0;
}

static void fail_all(struct publication *const *group, size_t count, const char *action)
{
    int error = errno;
    for (size_t i = 0; i < count; i++) {
        errno = error;
        if (is_ok(group[i]->result))
            group[i]->result = result_failure(group[i]->entry.path, action);
    }
}

static void tell_user(struct destination *destination, const struct publication *publication)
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
        hook_queue(destination->hook, entry->path);
    }
}

void destination_commit(struct destination *destination, struct publication *const *group,
                        size_t count)
{
    if (count == 0)
        return;
    struct commit commit = {destination, .syncs.root = destination->root, .parent = -1};
    for (size_t i = 0; i < count; i++) {
        assert(destination_takes_name(destination, &group[i]->entry));
        group[i]->result = tree_prepare(group[i], &commit.syncs);
    }
    if (!sync_set_flush(&commit.syncs))
        fail_all(group, count, "sync it to disk");
    if (destination->ledger >= 0 && !lock_and_raise_serials(destination, group, count))
        fail_all(group, count, "write the ledger");

    for (size_t i = 0; i < count; i++)
        if (is_ok(group[i]->result))
            group[i]->result = put_under_name(&commit, group[i]);
    close_parent(&commit);
    if (destination->ledger >= 0)
        ledger_unlock(destination->ledger);
    if (!sync_set_flush(&commit.syncs))
        fail_all(group, count, "sync its directory to disk");

    for (size_t i = 0; i < count; i++)
        if (group[i]->result.outcome == OUTCOME_PUBLISHED)
            tell_user(destination, group[i]);
}
