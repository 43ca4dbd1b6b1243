#include "daemon/store/publish/destination.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/store/publish/commit.h"
#include "daemon/store/publish/existing.h"
#include "daemon/store/publish/hook.h"
#include "daemon/store/publish/ledger.h"

#define LEDGER_PATH STAGING_DIRECTORY "/" LEDGER_NAME

struct destination {
    bool is_output;
    char *path;       /* absolute */
    struct tree tree; /* whose parts it owns */
    struct suspects suspects;

    bool root_is_durable; /* the publishing thread's own */
    int ledger;           /* -1 without `trust` */
    _Atomic enum existing_policy existing;
    struct hook *hook;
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
static bool sync_new_directory(struct destination *destination, size_t made)
{
    destination->root_is_durable = io_sync_ancestors(destination->tree.root);
    int error = errno;
    for (char *path = destination->path;
         !destination->root_is_durable && made > 0 && rmdir(path) == 0; made--)
        path = dirname(path);
    errno = error;
    return destination->root_is_durable;
}

static bool open_directory(struct destination *destination, const char *directory,
                           const struct settings *settings)
{
    size_t missing = count_missing(directory);
    if (io_make_parents(directory, 0777) && (mkdir(directory, 0777) == 0 || errno == EEXIST))
        destination->path = realpath(directory, NULL);
    if (destination->path)
        destination->tree.root = open(destination->path, O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (destination->tree.root < 0 || (missing > 0 && !sync_new_directory(destination, missing))) {
        result_failure(directory, "use it as the receive directory");
        return false;
    }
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
    destination->hook = hook_new(destination->path);
    return (destination->tree.spelling && destination->hook &&
            hook_set_command(destination->hook, &settings->exec)) ||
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
                                        .tree = {.root = -1, .suspects = &destination->suspects},
                                        .ledger = -1,
                                        .existing = settings->existing};
    if (open_parts(destination, settings))
        return destination;
    destination_close(destination);
    return NULL;
}

void destination_close(struct destination *destination)
{
    if (!destination)
        return;
    hook_free(destination->hook);
    if (destination->is_output && destination->path) {
        unlinkat(destination->tree.root, STAGING_DIRECTORY "/" LOCK_NAME, 0);
        unlinkat(destination->tree.root, STAGING_DIRECTORY, AT_REMOVEDIR);
        rmdir(destination->path);
    }
    io_close(&destination->ledger);
    spelling_free(destination->tree.spelling);
    staging_close(destination->tree.staging);
    io_close(&destination->tree.root);
    free(destination->path);
    free(destination);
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
    return destination->tree.staging;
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
    if (entry->serial < check->ledger_serial && !check->same_size && !check->stays)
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

/* Begins a new ledger if somebody has removed ours. The descriptor keeps its number, since other
 * threads are using it. */
static bool recreate_ledger(struct destination *destination)
{
    if (!io_is_unlinked(destination->ledger))
        return true;
    int fresh = ledger_open(destination->tree.staging, destination->tree.root);
    bool made = fresh >= 0 && dup3(fresh, destination->ledger, O_CLOEXEC) >= 0;
    if (made)
        log_line(SEVERITY_WARNING,
                 LEDGER_PATH " was removed, so older versions of earlier files can come back");
    io_close(&fresh);
    return made;
}

/* Returns what it cannot do, with errno, or NULL. Another program may have only just made the
 * receive directory. */
static const char *prepare_commit(struct destination *destination)
{
    if (!destination->root_is_durable && !io_sync_ancestors(destination->tree.root))
        return "sync the receive directory to disk";
    destination->root_is_durable = true;
    return destination->ledger < 0 || recreate_ledger(destination) ? NULL : "write the ledger";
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
    const char *obstacle = prepare_commit(destination);
    int error = errno;
    if (!obstacle)
        commit_group(&destination->tree, destination->ledger, destination->existing, group, count);
    for (size_t i = 0; i < count; i++) {
        assert(destination_takes_name(destination, &group[i]->entry));
        errno = error;
        if (obstacle)
            group[i]->result = result_failure(group[i]->entry.path, obstacle);
        else if (is_ok(group[i]->result))
            tell_user(destination, group[i]);
    }
}
