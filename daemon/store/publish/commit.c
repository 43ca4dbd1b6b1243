#include "daemon/store/publish/commit.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <xxhash.h>

#include "daemon/inode.h"
#include "daemon/store/publish/existing.h"
#include "daemon/store/publish/ledger.h"
#include "daemon/store/publish/receipts.h"
#include "proto/location.h"

struct commit {
    const struct tree *tree;
    int ledger;
    struct handover *handover;
    enum existing_policy policy;
    struct publication *const *group;
    size_t count;
    struct sync_set syncs;
    uint32_t path_hashes[MAX_GROUP_SIZE];

    /* The directory of the entry that came last stays open, since it is often that of the next. */
    const struct entry *last;
    int parent;
    struct stat parent_before;
    bool parent_changed;
};

static void fail_all(const struct commit *commit, const char *action)
{
    int error = errno;
    for (size_t i = 0; i < commit->count; i++) {
        struct publication *publication = commit->group[i];
        errno = error;
        if (is_success(publication->result))
            publication->result = result_failure(publication->entry.path, action);
    }
}

/* Content */

static bool has_content_to_sync(const struct publication *publication)
{
    return publication->content && is_ok(publication->result);
}

static bool takes_syncfs(const struct commit *commit)
{
    size_t files = 0;
    bool all_watched = true;
    for (size_t i = 0; i < commit->count; i++) {
        const struct staged_file *content = commit->group[i]->content;
        files += content != NULL;
        all_watched &= !content || (content->is_watched && !staged_is_left_behind(content));
    }
    const struct staging *staging = commit->tree->staging;
    return (files > FEW_SYNCS || !all_watched) &&
           staging_syncfs_covers(staging, staging_device(staging));
}

/* All are on their way to the disk before the first is waited for. */
static void sync_content(const struct commit *commit)
{
    bool by_syncfs = takes_syncfs(commit);
    for (size_t i = 0; i < commit->count; i++)
        commit->group[i]->result = tree_prepare(commit->group[i], !by_syncfs && commit->count > 1);
    int error = io_error(!by_syncfs || staging_syncfs(commit->tree->staging));
    if (error)
        suspects_add_recent(commit->tree->suspects);
    for (size_t i = 0; i < commit->count; i++) {
        struct publication *publication = commit->group[i];
        errno = error;
        if (has_content_to_sync(publication) &&
            (error || !staged_sync(publication->content, by_syncfs)))
            publication->result = result_failure(publication->entry.path, "sync it to disk");
    }
}

/* The ledger. A serial is on the disk before its file has the name, and is taken back if the file
 * does not get it. */

static bool raise_serials(const struct commit *commit)
{
    for (size_t i = 0; i < commit->count; i++) {
        struct publication *publication = commit->group[i];
        uint64_t serial = publication->finding == FOUND_OTHER ? 0 : publication->entry.serial;
        if (!is_ok(publication->result))
            continue;
        while (!ledger_raise(commit->ledger, publication->entry.path, serial,
                             &publication->ledger_serial))
            if (!staging_give_way(commit->tree->staging))
                return false;
        publication->raised_ledger = serial > publication->ledger_serial;
    }
    return ledger_sync(commit->ledger);
}

static bool is_followed_by_success(const struct commit *commit, size_t index)
{
    for (size_t i = index + 1; i < commit->count; i++)
        if (is_success(commit->group[i]->result) &&
            strcmp(commit->group[i]->entry.path, commit->group[index]->entry.path) == 0)
            return true;
    return false;
}

/* This also makes the next try write its row again, should the ledger's sync have failed. */
static void take_back_serials(const struct commit *commit)
{
    for (size_t i = commit->count; i-- > 0;) {
        const struct publication *publication = commit->group[i];
        const char *path = publication->entry.path;
        if (publication->raised_ledger && !is_success(publication->result) &&
            !is_followed_by_success(commit, i) &&
            !ledger_lower(commit->ledger, path, publication->ledger_serial))
            result_failure(path, "take its serial back from the ledger");
    }
}

/* Directories */

/* An entry with a time leaves its parent's as it was, so a tree ends with the sender's times. */
static void close_parent(struct commit *commit)
{
    if (commit->parent < 0)
        return;
    struct open_directory parent = tree_parent(commit->last, commit->parent);
    if (commit->parent_changed && commit->last->attributes.has_mtime && parent.length > 0)
        tree_restore_mtime(commit->parent, &commit->parent_before);
    if (commit->parent_changed)
        spelling_note_times(commit->tree->spelling, parent);
    sync_set_add(&commit->syncs, commit->parent);
    commit->parent_changed = false;
    io_close(&commit->parent);
}

static bool shares_open_parent(const struct commit *commit, const struct entry *entry)
{
    if (commit->parent < 0 || commit->last->attributes.has_mtime != entry->attributes.has_mtime)
        return false;
    size_t length = tree_parent(entry, -1).length;
    return tree_parent(commit->last, -1).length == length &&
           memcmp(commit->last->path, entry->path, length) == 0;
}

static bool open_parent(struct commit *commit, const struct entry *entry, const char **first_made)
{
    if (shares_open_parent(commit, entry))
        return true;
    close_parent(commit);
    commit->last = entry;
    commit->parent = tree_enter_parent(commit->tree, entry, &commit->syncs, first_made);
    if (commit->parent >= 0 && fstat(commit->parent, &commit->parent_before) != 0)
        io_close(&commit->parent);
    return commit->parent >= 0;
}

/* Names */

static struct result look_up(struct commit *commit, const struct entry *entry,
                             struct tree_name *name)
{
    *name = (struct tree_name){commit->tree, .parent = commit->parent,
                               .leaf = tree_leaf(entry->path), .syncs = &commit->syncs};
    struct result result = existing_look_up(entry, name->parent, &name->there);
    if (!is_ok(result) || !name->there.st_mode)
        return result;
    if (!spelling_check_existing(commit->tree->spelling, tree_parent(entry, name->parent),
                                 name->leaf))
        return tree_failure(entry->path, "list its directory");
    return existing_check_type(entry, &name->there);
}

/* The latest entry before this one that has been given the same name, or NULL. */
static struct publication *find_earlier(const struct commit *commit, size_t index)
{
    for (size_t i = index; i-- > 0;) {
        struct publication *earlier = commit->group[i];
        if (commit->path_hashes[i] == commit->path_hashes[index] && is_success(earlier->result) &&
            !publication_is_rollback(earlier) &&
            strcmp(earlier->entry.path, commit->group[index]->entry.path) == 0)
            return earlier;
    }
    return NULL;
}

/* The receipts of this commit have yet to be written. */
static bool has_receipt(const struct commit *commit, const struct entry *entry,
                        const struct publication *earlier)
{
    struct receipt own = receipt_of(entry);
    struct receipt latest = earlier ? receipt_of(&earlier->entry) : (struct receipt){0};
    return latest.version ? receipts_equal(&own, &latest)
                          : handover_has_receipt(commit->handover, entry);
}

static struct result confirm_taken(struct publication *publication)
{
    log_file(SEVERITY_INFO, publication->entry.path,
             "was delivered before and has been taken, so it is not delivered again");
    publication->was_taken = true;
    return RESULT_IN_PLACE;
}

/* A consumer may take the file at any moment, also while it is being compared. */
static bool is_taken(const struct commit *commit, const struct tree_name *name,
                     const struct publication *publication)
{
    bool is_replay = commit->ledger >= 0 && publication->entry.serial <= publication->ledger_serial;
    return publication->has_receipt &&
           (is_replay || !name->there.st_mode ||
            (fstatat(name->parent, name->leaf, &(struct stat){0}, AT_SYMLINK_NOFOLLOW) != 0 &&
             errno == ENOENT));
}

/* A finding comes before the entry's turn, so it must not show anything of an ordered one. */
static struct result confirm_in_place(struct commit *commit, const struct tree_name *name,
                                      struct publication *publication, bool updates)
{
    const struct entry *entry = &publication->entry;
    if (publication->finding && entry->ordered &&
        ((updates && !publication->has_receipt && !inode_matches(&name->there, entry)) ||
         handover_runs_again(commit->handover, publication)))
        return RESULT_ABANDONED;
    if (!tree_adopt(name, entry, updates, &commit->syncs))
        return errno == ENOENT && publication->has_receipt
                   ? confirm_taken(publication)
                   : result_failure(entry->path, "open what is there");
    log_file(SEVERITY_DEBUG, entry->path, "is in place already");
    return RESULT_IN_PLACE;
}

/* Abandoned if something else has taken a free name meanwhile. */
static struct result put(struct commit *commit, const struct tree_name *name,
                         struct publication *publication)
{
    struct spelling *spelling = commit->tree->spelling;
    struct open_directory parent = tree_parent(&publication->entry, name->parent);
    bool is_free = !name->there.st_mode;
    commit->parent_changed = true;
    if (is_free && !spelling_check_new(spelling, parent, name->leaf))
        return tree_failure(publication->entry.path, "try out its name");
    if (!tree_put(name, publication))
        return is_free && errno == EEXIST
                   ? RESULT_ABANDONED
                   : result_failure(publication->entry.path, "put it in place");
    if (is_free)
        spelling_note_name(spelling, parent, name->leaf);
    publication->took_free_name = is_free;
    return RESULT_OK;
}

/* An older version may be in place, but changes nothing. */
static struct result settle_name(struct commit *commit, struct publication *publication)
{
    const struct entry *entry = &publication->entry;
    struct suspects *suspects = commit->tree->suspects;
    struct tree_name name;
    struct result result = look_up(commit, entry, &name);
    if (!is_ok(result))
        return result;
    bool stays = existing_stays(commit->policy, entry, &name.there);
    bool is_same = tree_holds(&name, publication);
    bool is_suspect = name.there.st_mode && !S_ISDIR(name.there.st_mode) &&
                      !publication->has_receipt &&
                      suspects_include(suspects, entry->path, &name.there);
    if (is_same && !is_suspect)
        return confirm_in_place(commit, &name, publication,
                                !stays && !publication_is_rollback(publication));
    if (is_taken(commit, &name, publication))
        return confirm_taken(publication);
    if (publication->finding && !tree_is_as_found(&name, publication))
        return RESULT_ABANDONED;
    if (stays && !is_same)
        return existing_keep(entry);
    if (publication_is_rollback(publication))
        return existing_refuse_rollback(entry, publication->ledger_serial);
    if (publication->finding)
        return RESULT_ABANDONED;
    result = put(commit, &name, publication);
    if (is_ok(result) && is_suspect)
        suspects_remove(suspects, entry->path);
    return result;
}

static struct result settle(struct commit *commit, struct publication *publication)
{
    const struct entry *entry = &publication->entry;
    bool makes_parents =
        !publication_is_rollback(publication) && !publication->finding && !publication->has_receipt;
    if (!open_parent(commit, entry, makes_parents ? &publication->first_made : NULL)) {
        if (publication->has_receipt && errno == ENOENT)
            return confirm_taken(publication);
        if (publication->finding && errno != ENOTUNIQ)
            return RESULT_ABANDONED;
        if (publication_is_rollback(publication))
            return existing_refuse_rollback(entry, publication->ledger_serial);
        return tree_failure(entry->path, "open its directory");
    }
    struct result result = settle_name(commit, publication);
    if (publication->finding || !is_abandoned(result))
        return result;
    result = settle_name(commit, publication);
    errno = EEXIST;
    return is_abandoned(result) ? result_failure(entry->path, "put it in place") : result;
}

/* Abandoned work is no help below a mount point. */
static struct result settle_with_room(struct commit *commit, struct publication *publication)
{
    for (;;) {
        struct result result = settle(commit, publication);
        errno = ENOSPC;
        if (result.cause != CAUSE_NO_SPACE ||
            commit->parent_before.st_dev != staging_device(commit->tree->staging) ||
            !staging_give_way(commit->tree->staging))
            return result;
    }
}

static void settle_in_turn(struct commit *commit, size_t index)
{
    struct publication *publication = commit->group[index];
    const struct entry *entry = &publication->entry;
    commit->path_hashes[index] = (uint32_t)XXH3_64bits(entry->path, strlen(entry->path));
    struct publication *earlier = entry->version ? find_earlier(commit, index) : NULL;
    publication->has_receipt = has_receipt(commit, entry, earlier);
    publication->result = settle_with_room(commit, publication);
    if (earlier && is_ok(publication->result))
        earlier->is_outdated = true;
}

static void settle_all(struct commit *commit)
{
    struct order_guard guard = {0};
    for (size_t i = 0; i < commit->count; i++) {
        if (is_ok(commit->group[i]->result) && !order_guard_holds_back(&guard, commit->group[i]))
            settle_in_turn(commit, i);
        order_guard_note(&guard, commit->group[i]);
    }
    close_parent(commit);
}

/* The lock is held over the renames, so that receivers publish in the ledger's order. */
static void settle_all_by_ledger(struct commit *commit)
{
    if (!ledger_lock(commit->ledger) || !raise_serials(commit))
        fail_all(commit, "write the ledger");
    settle_all(commit);
    take_back_serials(commit);
    ledger_unlock(commit->ledger);
}

/* Returns what it cannot do, with errno, or NULL. */
static const char *make_names_last(struct commit *commit)
{
    if (!sync_set_flush(&commit->syncs)) {
        suspects_add_recent(commit->tree->suspects);
        return "sync it and its directory to disk";
    }
    int error = tree_check_place(commit->tree);
    errno = error == ENOENT ? ESTALE : error;
    return error ? "find it by the path of the receive directory" : NULL;
}

/* A second sync would succeed without writing these names, so the next try must make them anew. A
 * file that has replaced another stays, since that one is gone. Whatever moment a crash comes at,
 * each is a suspect by the time that its record is void. */
static void take_back_names(struct commit *commit, const char *obstacle)
{
    struct suspects *suspects = commit->tree->suspects;
    for (size_t i = 0; i < commit->count; i++) {
        const struct publication *publication = commit->group[i];
        if (is_success(publication->result) && !S_ISDIR(tree_format(&publication->entry)))
            suspects_add(suspects, publication->entry.path);
    }
    fail_all(commit, obstacle);
    if (!handover_settle(commit->handover))
        return;
    for (size_t i = commit->count; i-- > 0;)
        if (tree_take_back(commit->tree, commit->group[i]))
            suspects_remove(suspects, commit->group[i]->entry.path);
}

static void give_names(struct commit *commit)
{
    if (!handover_intend(commit->handover, &commit->syncs)) {
        fail_all(commit, "write the queue in " STAGING_DIRECTORY);
        return;
    }
    if (commit->ledger >= 0)
        settle_all_by_ledger(commit);
    else
        settle_all(commit);
    const char *obstacle = make_names_last(commit);
    if (obstacle)
        take_back_names(commit, obstacle);
    else
        handover_settle(commit->handover);
}

void commit_group(const struct tree *tree, int ledger, struct handover *handover,
                  enum existing_policy policy, struct publication *const *group, size_t count)
{
    struct commit commit = {
        tree, ledger, handover, policy, group, count, .syncs.staging = tree->staging, .parent = -1};
    assert(count <= MAX_GROUP_SIZE);
    commit.parent_before.st_dev = staging_device(tree->staging);
    sync_content(&commit);

    /* Until the names are durable, no other receiver may confirm one that could be taken back. */
    spelling_lock(tree->spelling);
    give_names(&commit);
    spelling_unlock(tree->spelling);
}
