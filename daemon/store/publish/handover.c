#include "daemon/store/publish/handover.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>
#include <xxhash.h>

#include "daemon/clock.h"
#include "daemon/net/address.h"
#include "daemon/store/publish/hook.h"
#include "proto/location.h"

#define POLL_INTERVAL (2 * MILLISECOND)

/* A file of the commit that has a record, and the name that it had before it was pinned. */
struct intent {
    struct publication *publication;
    struct staged_file unpinned;
};

struct handover {
    const struct tree *tree;
    struct receipts receipts;
    struct queue *queue;
    struct hook *hook;
    uint64_t boot;
    uint64_t receiver;        /* as in struct queue_owner */
    _Atomic uint64_t command; /* likewise */
    bool ends_by_itself;
    atomic_bool is_stopped;
    atomic_bool is_behind;     /* some published file is in no queue that the hook can see */
    _Atomic uint64_t failures; /* beside the hook's */
    char *overdue;             /* a path whose command is no longer waited for */

    /* The commit that is under way. */
    struct publication *const *group;
    size_t count;
    bool runs_command;
    struct queue_record *records;
    struct intent *intents;
    size_t intended;
};

/* Recovering */

struct queue_recovery {
    struct handover *handover;
    struct queue *queue;
    struct sync_set syncs;
    bool names_are_durable;
};

static void sync_name(void *context, struct queue_record *record)
{
    struct queue_recovery *recovery = context;
    if (record->state != QUEUE_INTENDED)
        return;
    const struct tree *tree = recovery->handover->tree;
    int parent = tree_enter_parent(tree, &(struct entry){.path = (char *)record->path},
                                   &recovery->syncs, NULL);
    if (parent >= 0 || errno != ENOENT)
        sync_set_add(&recovery->syncs, parent);
    sync_set_add(&recovery->syncs, staging_fd(tree->staging));
    io_close(&parent);
}

/* Without a journal, a power cut may leave a renamed file under neither name. */
static bool is_sure_to_have_arrived(const struct queue_recovery *recovery,
                                    const struct queue_record *record, const struct stat *there)
{
    const struct tree *tree = recovery->handover->tree;
    return recovery->names_are_durable && !suspects_include(tree->suspects, record->path, there) &&
           ((record->boot && record->boot == recovery->handover->boot) ||
            staging_syncfs_covers(tree->staging, staging_device(tree->staging)));
}

/* In doubt the command runs, and the file gets no receipt. If even the rename is in doubt, a file
 * under that name is published again when it next comes. */
static void decide(void *context, struct queue_record *record)
{
    struct queue_recovery *recovery = context;
    struct handover *handover = recovery->handover;
    if (record->state == QUEUE_INTENDED) {
        struct staged_file pin = queue_pin(recovery->queue, record->number);
        struct stat there;
        enum tree_verdict verdict = tree_was_put(handover->tree, record->path, &pin, &there);
        if (verdict == TREE_CANNOT_TELL)
            suspects_add(handover->tree->suspects, record->path);
        if (verdict != TREE_WAS_PUT)
            record->state = QUEUE_VOID;
        else
            record->state = record->runs_command ? QUEUE_WAITING : QUEUE_DONE;
        if (verdict == TREE_WAS_PUT && !is_sure_to_have_arrived(recovery, record, &there))
            record->receipt = (struct receipt){0};
    }
    if (record->state != QUEUE_VOID)
        receipts_add(&handover->receipts, record->path, &record->receipt);
}

/* The receiver may have died before it synced the names. */
static bool recover(struct handover *handover, struct queue *queue)
{
    if (!queue_needs_recovery(queue))
        return true;
    struct queue_recovery recovery = {handover, queue, .syncs.staging = handover->tree->staging};
    int error = io_error(queue_scan(queue, sync_name, &recovery));
    recovery.names_are_durable = sync_set_flush(&recovery.syncs);
    if (!recovery.names_are_durable)
        suspects_add_recent(handover->tree->suspects);
    errno = error;
    return !error && queue_recover(queue, decide, &recovery);
}

static void compact(struct handover *handover, struct queue *queue, bool is_idle)
{
    if (!queue_is_worth_compacting(queue, is_idle))
        return;
    receipts_sync(&handover->receipts);
    if (!queue_compact(queue))
        log_line(SEVERITY_DEBUG, "cannot compact " STAGING_DIRECTORY "/%s for now",
                 queue_name(queue));
}

/* Finding the queue */

struct queue_search {
    struct handover *handover;
    struct queue *best;
    int error;
};

/* A receiver still knows its queue after either its command or its address has been changed.
 * That cannot be the case after a move, where the others have yet to claim theirs again. */
static int likeness(const struct handover *handover, const struct queue *queue)
{
    struct queue_owner owner = queue_owner(queue);
    bool same_receiver = owner.receiver == handover->receiver;
    bool same_command = owner.command == handover->command;
    if (same_receiver && same_command)
        return 3;
    if (!handover->command || handover->queue)
        return 0;
    return same_receiver && owner.command ? 2 : same_receiver || same_command;
}

static bool is_better(const struct handover *handover, const struct queue *queue,
                      const struct queue *best)
{
    int lead = likeness(handover, queue) - (best ? likeness(handover, best) : 0);
    return lead > 0 || (best && lead == 0 && queue_length(queue) > queue_length(best));
}

static void leave_to_owner(struct handover *handover, struct queue *queue)
{
    if (!queue)
        return;
    if (queue_length(queue) > 0)
        log_line(SEVERITY_WARNING,
                 "%s in " STAGING_DIRECTORY
                 "/%s must wait for the exec command of another receiver, which is not running",
                 phrase_count(queue_length(queue), "file").text, queue_name(queue));
    compact(handover, queue, true);
    queue_close(queue);
}

static void examine_queue(void *context, const char *name)
{
    struct queue_search *search = context;
    struct handover *handover = search->handover;
    if (handover->queue && strcmp(name, queue_name(handover->queue)) == 0)
        return; /* a copy, made with the directory */
    struct queue *queue = queue_open(handover->tree->staging, name);
    if (!queue || !recover(handover, queue)) {
        if (errno == EPROTO)
            log_line(SEVERITY_WARNING,
                     STAGING_DIRECTORY "/%s is damaged, or from a later version of freshet; "
                                       "the exec command is not run for the files in it",
                     name);
        else if (errno != EINVAL && errno != EBUSY && errno != ENOENT)
            search->error = errno;
        queue_close(queue);
    } else if (is_better(handover, queue, search->best)) {
        leave_to_owner(handover, search->best);
        search->best = queue;
    } else {
        leave_to_owner(handover, queue);
    }
}

/* Recovers every queue whose owner is dead. *found is NULL if none of them is this receiver's. */
static bool find_queue(struct handover *handover, struct queue **found)
{
    struct queue_search search = {.handover = handover};
    if (!staging_list(handover->tree->staging, QUEUE_PREFIX, examine_queue, &search))
        search.error = errno;
    if (search.error)
        queue_close(search.best);
    *found = search.error ? NULL : search.best;
    errno = search.error;
    return !search.error;
}

/* Makes the queue fit to be appended to. */
static bool put_in_order(struct handover *handover)
{
    struct queue *queue = handover->queue;
    if (queue_is_misplaced(queue)) {
        struct queue *other;
        receipts_sync(&handover->receipts);
        int error = io_error(find_queue(handover, &other) && queue_move(queue, other));
        queue_close(other);
        errno = error;
        if (error)
            return false;
    }
    if (!recover(handover, queue))
        return false;
    handover->is_behind = false;
    queue_set_owner(queue, (struct queue_owner){handover->receiver, handover->command});
    return true;
}

void handover_keep_house(struct handover *handover)
{
    spelling_lock(handover->tree->spelling);
    receipts_refresh(&handover->receipts);
    if (put_in_order(handover))
        compact(handover, handover->queue, true);
    spelling_unlock(handover->tree->spelling);
    hook_release(handover->hook);
}

void handover_move(struct handover *handover, const char *directory, const char *former)
{
    if (former && !hook_set_directory(handover->hook, directory, *former ? former : NULL))
        log_out_of_memory();
    spelling_lock(handover->tree->spelling);
    receipts_move(&handover->receipts, former != NULL);
    if (!put_in_order(handover))
        result_failure(directory, "write the queue in its " STAGING_DIRECTORY);
    spelling_unlock(handover->tree->spelling);
    hook_release(handover->hook);
}

/* A commit */

bool handover_has_receipt(const struct handover *handover, const struct entry *entry)
{
    struct receipt receipt = receipt_of(entry);
    return receipts_include(&handover->receipts, entry->path, &receipt);
}

static bool is_file(const struct publication *publication)
{
    return S_ISREG(tree_format(&publication->entry));
}

/* A new version that is in place counts too, since the command may be about to take that file. */
static bool is_in_the_way(const struct handover *handover, const struct publication *publication)
{
    const struct entry *entry = &publication->entry;
    return (!handover->overdue || strcmp(handover->overdue, entry->path) != 0) &&
           staging_path_is_locked(handover->tree->staging, entry->path) &&
           (!publication->finding || (entry->version && !handover_has_receipt(handover, entry)));
}

static bool must_wait(struct handover *handover, struct publication *publication)
{
    const char *path = publication->entry.path;
    if (!is_in_the_way(handover, publication))
        return false;
    if (!publication->waits_since)
        publication->waits_since = clock_now();
    uint64_t waited = clock_now() - publication->waits_since;
    if (!publication->wait_is_logged && waited >= SECOND) {
        log_file(SEVERITY_INFO, path,
                 "waits for the exec command to finish with the version before it");
        publication->wait_is_logged = true;
    }
    if (waited < HOOK_PATIENCE)
        return true;
    log_file(SEVERITY_WARNING, path,
             "the exec command is still running for it after %" PRIu64
             " s; later versions no longer wait",
             HOOK_PATIENCE / SECOND);
    free(handover->overdue);
    handover->overdue = strdup(path);
    return false;
}

static bool any_command_runs(struct handover *handover)
{
    const struct staging *staging = handover->tree->staging;
    if (handover->overdue && !staging_path_is_locked(staging, handover->overdue)) {
        free(handover->overdue);
        handover->overdue = NULL;
    }
    return staging_path_is_locked(staging, NULL);
}

static bool is_behind(const struct entry *entry, const struct entry *other)
{
    return (entry->ordered && other->ordered && entry->priority == other->priority) ||
           strcmp(entry->path, other->path) == 0;
}

/* Those that wait gather in the places from `ready` on. */
size_t handover_sort_out(struct handover *handover, struct publication **group, size_t count)
{
    if (!any_command_runs(handover))
        return count;
    size_t ready = 0;
    for (size_t i = 0; i < count; i++) {
        struct publication *publication = group[i];
        size_t ahead = ready;
        while (ahead < i && !is_behind(&publication->entry, &group[ahead]->entry))
            ahead++;
        if (ahead < i || must_wait(handover, publication))
            continue;
        for (size_t at = i; at > ready; at--)
            group[at] = group[at - 1];
        group[ready++] = publication;
    }
    return ready;
}

bool handover_begin(struct handover *handover, struct publication *const *group, size_t count)
{
    handover->group = group;
    handover->count = count;
    handover->runs_command = handover->command != 0;
    hook_hold(handover->hook, group, count);
    bool any_runs = any_command_runs(handover);
    for (size_t i = 0; i < count && any_runs; i++)
        for (; must_wait(handover, group[i]); usleep(POLL_INTERVAL))
            if (handover->is_stopped)
                return false;
    return true;
}

static bool may_leave_trace(const struct handover *handover, const struct publication *publication)
{
    return publication->entry.version || (handover->runs_command && is_file(publication));
}

static struct queue_record record_of(struct handover *handover, const struct entry *entry,
                                     enum queue_state state)
{
    return (struct queue_record){.state = state,
                                 .runs_command = handover->runs_command,
                                 .number = queue_number(handover->queue),
                                 .boot = handover->boot,
                                 .receipt = receipt_of(entry),
                                 .path = entry->path};
}

static bool pin(struct handover *handover, struct publication *publication)
{
    struct queue_record record = record_of(handover, &publication->entry, QUEUE_INTENDED);
    struct intent intent = {publication, staged_borrow(publication->content)};
    struct staged_file name = queue_pin(handover->queue, record.number);
    if (!staged_rename(publication->content, &name))
        return false;
    publication->is_pinned = true;
    handover->records[handover->intended] = record;
    handover->intents[handover->intended++] = intent;
    return true;
}

/* A network file system may report a failure for a rename that has happened. */
static void unpin(struct handover *handover, const struct intent *intent)
{
    struct staged_file *content = intent->publication->content;
    if (queue_needs_recovery(handover->queue)) {
        staged_forget(content);
    } else if (staged_exists(content) && !staged_rename(content, &intent->unpinned)) {
        if (errno == ENOENT)
            suspects_add(handover->tree->suspects, intent->publication->entry.path);
        staged_release(content, false);
    }
}

static void unpin_all(struct handover *handover)
{
    int error = errno;
    for (size_t i = 0; i < handover->intended; i++)
        unpin(handover, &handover->intents[i]);
    handover->intended = 0;
    errno = error;
}

/* The pins are on the disk before their records are, or a power cut could make them look renamed.
 */
static bool write_intents(struct handover *handover)
{
    for (size_t i = 0; i < handover->count; i++) {
        struct publication *publication = handover->group[i];
        if (publication->content && is_ok(publication->result) &&
            may_leave_trace(handover, publication) && !pin(handover, publication))
            publication->result =
                result_failure(publication->entry.path, "rename its staging file");
    }
    return handover->intended == 0 ||
           (staging_sync(handover->tree->staging) &&
            queue_append(handover->queue, handover->records, handover->intended));
}

bool handover_intend(struct handover *handover, struct sync_set *syncs)
{
    bool leaves_trace = false;
    for (size_t i = 0; i < handover->count; i++)
        leaves_trace |= may_leave_trace(handover, handover->group[i]);
    if (!leaves_trace)
        return true;
    receipts_refresh(&handover->receipts);
    if (!put_in_order(handover))
        return false;
    handover->records = calloc(handover->count, sizeof *handover->records);
    handover->intents = calloc(handover->count, sizeof *handover->intents);
    if (!handover->records || !handover->intents)
        return false;
    assert(handover->intended == 0);
    if (!write_intents(handover)) {
        unpin_all(handover);
        return false;
    }
    if (handover->intended > 0)
        sync_set_add(syncs, staging_fd(handover->tree->staging));
    return true;
}

/* A run that waits moves to the place of the new version. One that has failed is made up for when
 * the file is sent again, or when the receiver is started again to fetch it. */
bool handover_runs_again(const struct handover *handover, const struct publication *publication)
{
    if (!handover->runs_command || !is_file(publication) || publication->was_taken ||
        publication_is_rollback(publication))
        return false;
    switch (queue_standing(handover->queue, publication->entry.path)) {
    case QUEUE_HAS_WAITING:
        return publication->entry.version && !publication->has_receipt;
    case QUEUE_HAS_FAILED:
        return handover->ends_by_itself || !publication->has_receipt;
    case QUEUE_HAS_NOTHING:
        break;
    }
    return false;
}

/* For what took no rename of a file: one in place, or a link. */
static bool needs_late_record(const struct handover *handover,
                              const struct publication *publication)
{
    if (!is_success(publication->result) || publication->is_outdated ||
        (is_ok(publication->result) && is_file(publication)))
        return false;
    return (receipt_of(&publication->entry).version && !publication->has_receipt &&
            !publication_is_rollback(publication)) ||
           handover_runs_again(handover, publication);
}

static bool settle_records(struct handover *handover, size_t count)
{
    if (!queue_settle(handover->queue, handover->records, count))
        return false;
    for (const struct queue_record *at = handover->records; at < handover->records + count; at++)
        if (at->state != QUEUE_VOID)
            receipts_add(&handover->receipts, at->path, &at->receipt);
    return true;
}

static void write_late_records(struct handover *handover)
{
    size_t count = 0;
    uint64_t runs = 0;
    for (size_t i = 0; i < handover->count; i++) {
        const struct publication *publication = handover->group[i];
        if (!needs_late_record(handover, publication))
            continue;
        bool runs_again = handover_runs_again(handover, publication);
        runs += runs_again;
        handover->records[count++] =
            record_of(handover, &publication->entry, runs_again ? QUEUE_WAITING : QUEUE_DONE);
    }
    if (count > 0 &&
        !(put_in_order(handover) && queue_append(handover->queue, handover->records, count) &&
          settle_records(handover, count))) {
        result_failure(handover->records[0].path, "note that it is in place");
        handover->failures += runs;
    }
}

bool handover_settle(struct handover *handover)
{
    if (!handover->records)
        return true;
    for (size_t i = 0; i < handover->intended; i++) {
        struct queue_record *record = &handover->records[i];
        if (!is_ok(handover->intents[i].publication->result))
            record->state = QUEUE_VOID;
        else
            record->state = record->runs_command ? QUEUE_WAITING : QUEUE_DONE;
    }
    bool is_settled = handover->intended == 0 || settle_records(handover, handover->intended);
    unpin_all(handover);
    if (!is_settled && !put_in_order(handover)) {
        result_failure(STAGING_DIRECTORY, "write the queue in it");
        handover->is_behind = handover->runs_command;
    }
    write_late_records(handover);
    compact(handover, handover->queue, false);
    return is_settled;
}

void handover_end(struct handover *handover)
{
    hook_release(handover->hook);
    free(handover->records);
    free(handover->intents);
    handover->records = NULL;
    handover->intents = NULL;
}

/* Starting and stopping */

static uint64_t hash_text(uint64_t seed, const char *text)
{
    return XXH3_64bits_withSeed(text, strlen(text), seed);
}

/* Receivers that share a directory listen on different addresses, or for different sessions. */
static uint64_t hash_receiver(const struct settings *settings)
{
    uint64_t hash = hash_text(settings->session, settings->name ? settings->name : "");
    if (settings->addresses.count == 0)
        return hash;
    struct address address = address_of(&settings->addresses.items[0]);
    return hash_text(hash, address_text(&address).text);
}

static uint64_t hash_command(const struct string_list *command)
{
    uint64_t hash = 0;
    for (size_t i = 0; i < command->count; i++)
        hash = hash_text(hash, command->items[i]) | 1;
    return hash;
}

/* 0 if it is unknown. */
static uint64_t hash_boot(void)
{
    char id[64] = {0};
    int fd = open("/proc/sys/kernel/random/boot_id", O_RDONLY | O_CLOEXEC);
    bool is_known = fd >= 0 && io_read(fd, id, sizeof id - 1, 0);
    io_close(&fd);
    return is_known ? hash_text(0, id) : 0;
}

static bool open_queue(struct handover *handover)
{
    spelling_lock(handover->tree->spelling);
    receipts_refresh(&handover->receipts);
    struct queue *found;
    if (find_queue(handover, &found))
        handover->queue = found ? found : queue_new(handover->tree->staging);
    int error = io_error(handover->queue && put_in_order(handover));
    spelling_unlock(handover->tree->spelling);
    errno = error;
    return error == 0;
}

static void tell_length(const struct handover *handover, const char *when)
{
    uint64_t length = queue_length(handover->queue);
    if (length > 0)
        log_line(handover->command ? SEVERITY_INFO : SEVERITY_WARNING,
                 "the exec command has yet to run for %s; %s", phrase_count(length, "file").text,
                 handover->command ? when : "that waits until exec is set again");
}

struct handover *handover_open(const struct tree *tree, const char *directory,
                               const struct settings *settings)
{
    struct handover *handover = malloc(sizeof *handover);
    if (!handover) {
        log_out_of_memory();
        return NULL;
    }
    *handover = (struct handover){
        .tree = tree,
        .receipts = RECEIPTS_OF(tree->staging),
        .boot = hash_boot(),
        .receiver = hash_receiver(settings),
        .command = hash_command(&settings->exec),
        .ends_by_itself = settings->once || settings->pcap,
    };
    if (!open_queue(handover)) {
        result_failure(directory, "take up the queue in its " STAGING_DIRECTORY);
    } else {
        tell_length(handover, "going on with that");
        handover->hook = hook_new(tree->root, tree->staging, handover->queue);
        if (handover->hook && hook_set_directory(handover->hook, directory, NULL) &&
            hook_set_command(handover->hook, &settings->exec))
            return handover;
        log_out_of_memory();
    }
    handover_close(handover);
    return NULL;
}

bool handover_reload(struct handover *handover, const struct settings *settings)
{
    if (!hook_set_command(handover->hook, &settings->exec))
        return false;
    handover->command = hash_command(&settings->exec);
    return true;
}

bool handover_is_busy(const struct handover *handover)
{
    return hook_is_busy(handover->hook);
}

uint64_t handover_queue_length(const struct handover *handover)
{
    return queue_length(handover->queue);
}

uint64_t handover_failures(const struct handover *handover)
{
    return hook_failures(handover->hook) + handover->failures + handover->is_behind;
}

void handover_stop(struct handover *handover)
{
    hook_stop(handover->hook);
    handover->is_stopped = true;
}

void handover_close(struct handover *handover)
{
    if (!handover)
        return;
    hook_free(handover->hook);
    if (handover->queue) {
        queue_set_owner(handover->queue,
                        (struct queue_owner){handover->receiver, handover->command});
        tell_length(handover, "the next start goes on with that");
        compact(handover, handover->queue, true);
    }
    queue_close(handover->queue);
    receipts_close(&handover->receipts);
    free(handover->overdue);
    free(handover);
}
