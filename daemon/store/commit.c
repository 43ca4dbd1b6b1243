#include "daemon/store/commit.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

#include "daemon/store/ledger.h"
#include "daemon/store/place.h"

/* The directory of the entry that came last, which is often that of the next. */
struct cursor {
    struct destination *destination;
    struct syncs syncs;
    const struct entry *entry;
    int fd;
    bool changed;
    struct timespec mtime;
};

/* The rules */

static bool is_older(struct timespec a, struct timespec b)
{
    return a.tv_sec != b.tv_sec ? a.tv_sec < b.tv_sec : a.tv_nsec < b.tv_nsec;
}

static bool policy_keeps(enum existing_policy policy, const struct entry *entry,
                         const struct stat *there)
{
    if (policy == EXISTING_NEWER && entry->kind != ENTRY_DIRECTORY)
        return entry->attributes.has_mtime && !is_older(there->st_mtim, inode_mtime(entry));
    return policy == EXISTING_KEEP;
}

/* Leaves st_mode 0 if the name is free. */
static enum outcome judge(enum existing_policy policy, const struct entry *entry, int parent,
                          struct stat *there)
{
    if (fstatat(parent, tree_leaf(entry->path), there, AT_SYMLINK_NOFOLLOW) != 0) {
        there->st_mode = 0;
        return errno == ENOENT ? OUTCOME_OK : outcome_failure(entry->path, "look up its name");
    }
    if (entry->kind == ENTRY_DIRECTORY && !S_ISDIR(there->st_mode))
        return outcome_refusal(entry->path, "it is a directory, but a file or link has its name");
    if (entry->kind != ENTRY_DIRECTORY && S_ISDIR(there->st_mode))
        return outcome_refusal(entry->path, "a directory has its name");
    if (!policy_keeps(policy, entry, there))
        return OUTCOME_OK;
    log_file(SEVERITY_DEBUG, entry->path, "what is there stays, as \"existing\" demands");
    return OUTCOME_IN_PLACE;
}

enum outcome commit_refuse_rollback(const struct entry *entry, uint64_t newest_serial)
{
    return outcome_refusal(entry->path,
                           "it is older than a version that was received before (serial %" PRIu64
                           ", not %" PRIu64 "), and may be a replay",
                           entry->serial, newest_serial);
}

enum outcome commit_foresee(const struct destination *destination, const struct entry *entry,
                            struct forecast *forecast)
{
    struct stat there = {0};
    int parent = tree_open_parent(&destination->tree, entry, NULL);
    if (parent < 0 && errno != ENOENT)
        return tree_failure(entry->path);
    enum outcome outcome =
        parent < 0 ? OUTCOME_OK : judge(destination->existing, entry, parent, &there);
    io_close(&parent);
    if (outcome != OUTCOME_OK)
        return outcome;

    forecast->may_be_twin = entry->kind == ENTRY_FILE && S_ISREG(there.st_mode) &&
                            (uint64_t)there.st_size == entry->length;
    forecast->same_time = !entry->attributes.has_mtime || there.st_mtime == entry->attributes.mtime;
    if (destination->ledger >= 0 &&
        !ledger_get(destination->ledger, entry->path, &forecast->newest_serial))
        return outcome_failure(entry->path, "read the ledger");
    if (entry->serial < forecast->newest_serial && !forecast->may_be_twin)
        return commit_refuse_rollback(entry, forecast->newest_serial);
    return OUTCOME_OK;
}

/* The cursor */

static size_t parent_length(const struct entry *entry)
{
    return (size_t)(tree_leaf(entry->path) - entry->path);
}

static void leave(struct cursor *cursor)
{
    if (cursor->changed && cursor->entry->attributes.has_mtime && parent_length(cursor->entry) > 0)
        tree_set_mtime(cursor->fd, cursor->mtime);
    if (cursor->changed)
        syncs_add(&cursor->syncs, cursor->fd);
    cursor->changed = false;
    io_close(&cursor->fd);
}

static bool enter(struct cursor *cursor, const struct entry *entry, bool make)
{
    size_t length = parent_length(entry);
    if (cursor->fd >= 0 && cursor->entry->attributes.has_mtime == entry->attributes.has_mtime &&
        parent_length(cursor->entry) == length &&
        memcmp(cursor->entry->path, entry->path, length) == 0)
        return true;
    leave(cursor);
    cursor->entry = entry;
    cursor->fd = tree_open_parent(&cursor->destination->tree, entry, make ? &cursor->syncs : NULL);
    struct stat status;
    if (cursor->fd >= 0 && fstat(cursor->fd, &status) == 0)
        cursor->mtime = status.st_mtim;
    else
        io_close(&cursor->fd);
    return cursor->fd >= 0;
}

/* The steps, each for all entries in turn */

static enum outcome prepare(struct cursor *cursor, const struct delivery *delivery)
{
    if (!delivery->content)
        return OUTCOME_OK;
    int fd = staged_open(&cursor->destination->staging, delivery->content, O_RDWR);
    if (fd < 0 || ftruncate(fd, (off_t)delivery->size) != 0) {
        io_close(&fd);
        return outcome_failure(delivery->entry->path, "finish its staging file");
    }
    place_dress(fd, NULL, delivery->entry);
    syncs_add(&cursor->syncs, fd);
    close(fd);
    return OUTCOME_OK;
}

static void fail_all(struct delivery *const *deliveries, size_t count, const char *action)
{
    int error = errno;
    for (size_t i = 0; i < count; i++) {
        errno = error;
        if (deliveries[i]->outcome == OUTCOME_OK)
            deliveries[i]->outcome = outcome_failure(deliveries[i]->entry->path, action);
    }
}

/* Takes the lock, which is held over the renames so that receivers publish in the ledger's order.
 */
static bool record_serials(struct destination *destination, struct delivery *const *deliveries,
                           size_t count)
{
    int ledger = destination->ledger;
    if (!destination_revive_ledger(destination) || !ledger_lock(ledger))
        return false;
    for (size_t i = 0; i < count; i++) {
        struct delivery *delivery = deliveries[i];
        const struct entry *entry = delivery->entry;
        if (delivery->outcome == OUTCOME_OK &&
            !ledger_raise(ledger, entry->path, entry->serial, &delivery->newest_serial))
            return false;
    }
    return fdatasync(ledger) == 0;
}

static enum outcome publish(struct cursor *cursor, struct delivery *delivery)
{
    const struct entry *entry = delivery->entry;
    bool stale = entry->serial < delivery->newest_serial;
    if (!enter(cursor, entry, !stale && !delivery->twin)) {
        if (delivery->twin)
            return OUTCOME_FAILED;
        return stale ? commit_refuse_rollback(entry, delivery->newest_serial)
                     : tree_failure(entry->path);
    }
    enum existing_policy policy = cursor->destination->existing;
    struct place place = {
        .staging = &cursor->destination->staging,
        .syncs = &cursor->syncs,
        .parent = cursor->fd,
        .may_replace = policy != EXISTING_KEEP,
    };
    enum outcome outcome = judge(policy, entry, cursor->fd, &place.there);
    if (outcome != OUTCOME_OK)
        return outcome;
    if (place_holds(&place, delivery)) {
        if (!stale)
            place_refresh(&place, entry);
        log_file(SEVERITY_DEBUG, entry->path, "is in place already");
        return OUTCOME_IN_PLACE;
    }
    if (delivery->twin)
        return OUTCOME_FAILED;
    if (stale)
        return commit_refuse_rollback(entry, delivery->newest_serial);
    cursor->changed = true;
    return place_put(&place, delivery);
}

static void announce(struct destination *destination, const struct delivery *delivery)
{
    const struct entry *entry = delivery->entry;
    if (entry->kind == ENTRY_DIRECTORY) {
        log_file(SEVERITY_DEBUG, entry->path, "made the directory");
    } else if (entry->kind == ENTRY_LINK) {
        log_file(SEVERITY_INFO, entry->path, "received, a link to %s", entry->target);
    } else {
        log_file(SEVERITY_INFO, entry->path, "received, %" PRIu64 " bytes", delivery->size);
        hook_queue(destination->hook, entry->path);
    }
}

void commit_all(struct destination *destination, struct delivery *const *deliveries, size_t count)
{
    if (count == 0)
        return;
    struct cursor cursor = {
        .destination = destination, .syncs.root = destination->tree.root, .fd = -1};
    for (size_t i = 0; i < count; i++)
        deliveries[i]->outcome = prepare(&cursor, deliveries[i]);
    if (!syncs_run(&cursor.syncs))
        fail_all(deliveries, count, "sync it to disk");
    if (destination->ledger >= 0 && !record_serials(destination, deliveries, count))
        fail_all(deliveries, count, "write the ledger");

    for (size_t i = 0; i < count; i++)
        if (deliveries[i]->outcome == OUTCOME_OK)
            deliveries[i]->outcome = publish(&cursor, deliveries[i]);
    leave(&cursor);
    if (destination->ledger >= 0)
        ledger_unlock(destination->ledger);
    if (!syncs_run(&cursor.syncs))
        fail_all(deliveries, count, "sync its directory to disk");

    for (size_t i = 0; i < count; i++)
        if (deliveries[i]->outcome == OUTCOME_PUBLISHED)
            announce(destination, deliveries[i]);
}
