#include "daemon/supply/supply.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <unistd.h>
#include <xxhash.h>

#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/supply/claims.h"
#include "daemon/supply/encode/block_encoder.h"
#include "daemon/supply/pack/hasher.h"
#include "daemon/supply/pack/lane.h"
#include "daemon/supply/remove/remove_sent.h"
#include "daemon/supply/remove/sent_directory.h"
#include "daemon/supply/scan/roots.h"
#include "daemon/supply/util/memory.h"
#include "daemon/supply/util/threads.h"
#include "daemon/supply/watch/watcher.h"

#define CACHE_MEMORY (32 * MIB)
#define SHORT_LINGER (500 * MILLISECOND)
#define CLOSE_INTERVAL (250 * MILLISECOND)

/* Before removals that have failed are tried again. */
#define FIRST_PAUSE (2 * SECOND)
#define LONGEST_PAUSE (60 * SECOND)

enum {
    /* A file that never stops changing must not keep a carousel from completing its list. */
    MAX_RETRIES = 4,

    /* Retired files that wait to be removed, before no more are offered. */
    MAX_UNCLEANED = 16384,

    /* Files whose removal has failed and is tried again. Any more stay until the next start. */
    MAX_UNREMOVED = 32768,
};

enum supply_thread {
    THREAD_HASH,          /* for digests that follow */
    THREAD_PRIORITY_HASH, /* the same, so that no huge file is in the way */
    THREAD_FILL,          /* has the block encoder */
    THREAD_CLEANUP,       /* removes, moves and frees, which may wait for the disk */
    THREAD_COUNT,
};

/* An item that was given to the sender, whose handle for it this is. */
struct outgoing {
    struct packed_item *item;
    uint64_t toi;
    size_t current; /* of its files, those that have no later version and are still there */
    bool hashing;
    bool retired;
    atomic_bool abandoned; /* withdrawn or retired: work on it is wasted */
    bool delivered[];      /* for each of the item's files */
};

struct hash_job {
    struct job job;
    struct supply *supply;
    struct outgoing *outgoing;
    struct hasher *hasher;
    int error;
    uint8_t sha256[SHA256_SIZE];
};

struct fill_job {
    struct job job;
    struct supply *supply;
    struct stripe *stripe;
    int errors[]; /* for each run */
};

/* An open file keeps its file system from being unmounted, and a file server from leasing it. Only
 * a watch closes files early: any other run is to finish them even if their directory is renamed.
 */
struct close_job {
    struct job job;
    struct supply *supply;
    struct event *timer;
    bool is_planned; /* the timer runs, or the job */
    bool has_more;
};

/* Takes retired items through two threads. There is one at a time, so that they gather. */
struct cleanup_job {
    struct job job;
    struct supply *supply;
    struct deque retired;
    struct removal removal;
    size_t file_count;
    struct deque unremoved; /* of local_file, to be tried again */
};

/* Delivered files that an error has kept in a watched directory. */
struct unremoved {
    struct deque files; /* of local_file */
    struct event *timer;
    uint64_t pause; /* the last one */
    bool is_due;
};

struct supply {
    struct sender *sender;
    void (*changed)(void *context);
    void *context;
    uint64_t fingerprint; /* of the settings that choose the files */
    bool is_carousel;
    bool is_endless_carousel;
    bool removes_sent; /* or moves it */
    char *move_sent;

    /* One of these three. */
    struct watcher *watcher;
    struct walk *walk;
    struct chunker *chunker;

    /* By priority. Only a watcher needs the second lane: a walk finds those files first. */
    struct lane *lanes[2];
    struct hasher *hashers[2];

    struct worker *workers[THREAD_COUNT];
    struct spool *spool;
    struct serials serials;
    struct block_encoder *encoder;
    struct close_job closing;
    struct claims claims; /* only with a watcher */
    struct event *pumped; /* calls advance() */
    bool has_ended;       /* the sender was told that no more will come */
    atomic_bool stopping;

    struct cleanup_job cleanup;
    bool cleaning;
    struct deque retired; /* of outgoing, for the next cleanup */
    size_t uncleaned;     /* the files of those, and of the cleanup that is under way */
    struct unremoved unremoved;
    uint64_t left_behind;
};

static void tell_host(struct supply *supply)
{
    if (!supply->stopping)
        supply->changed(supply->context);
}

/* Files that go again */

/* The error tells a watcher when. */
static void retry(struct supply *supply, const struct local_file *file, int error)
{
    if (supply->watcher)
        watcher_retry(supply->watcher, local_file_stub(file, error));
    else
        lane_push(supply->lanes[false], local_file_stub(file, 0));
}

/* What has lost its name to another must not take it back, or the two would take turns for ever. */
static void retry_current(struct supply *supply, const struct packed_item *item, int error)
{
    for (size_t i = 0; i < item->file_count; i++)
        if (!item->files[i]->is_dropped)
            retry(supply, item->files[i], error);
}

/* Sends all that was found but not yet offered back in line, behind the older files there. */
static void recall(struct supply *supply)
{
    for (struct claim *claim; (claim = claims_first_unoffered(&supply->claims));) {
        retry(supply, claim->file, 0);
        claims_drop(&supply->claims, claim);
    }
    watcher_recall(supply->watcher);
}

void supply_offer_again(struct supply *supply)
{
    assert(supply->watcher);
    watcher_resume(supply->watcher);
    recall(supply);
    supply_pump(supply);
}

static void abandon(struct supply *supply, struct outgoing *outgoing)
{
    outgoing->abandoned = true;
    for (size_t i = 0; i < outgoing->item->file_count; i++) {
        struct claim *claim = claims_find(&supply->claims, outgoing->item->files[i]);
        if (claim && claim->file == outgoing->item->files[i])
            claims_drop(&supply->claims, claim);
    }
}

/* Retired items */

static void start_cleanup(struct supply *supply);

static void release(struct supply *supply, struct packed_item *item)
{
    if (item->is_chunk)
        chunker_release(supply->chunker, &item->content);
    packed_item_free(item);
}

static void remove_delivered(struct cleanup_job *cleanup)
{
    struct deque files = {0};
    for (size_t i = 0; i < cleanup->retired.count; i++) {
        const struct outgoing *outgoing = deque_at(&cleanup->retired, i);
        for (size_t n = 0; n < outgoing->item->file_count; n++)
            if (outgoing->delivered[n])
                must_push(&files, outgoing->item->files[n]);
    }
    remove_sent(&cleanup->removal, &files);
    deque_clear(&files, NULL);
}

static void run_cleanup(struct job *job)
{
    struct cleanup_job *cleanup = (struct cleanup_job *)job;
    remove_sent_again(&cleanup->removal, &cleanup->unremoved);
    if (cleanup->supply->removes_sent)
        remove_delivered(cleanup);
    for (size_t i = 0; i < cleanup->retired.count; i++)
        release(cleanup->supply, ((struct outgoing *)deque_at(&cleanup->retired, i))->item);
    deque_clear(&cleanup->retired, free);
}

static void end_pause(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct supply *supply = context;
    supply->unremoved.is_due = true;
    start_cleanup(supply);
}

static void keep_failures(struct supply *supply, struct deque *failures)
{
    struct unremoved *unremoved = &supply->unremoved;
    while (failures->count && unremoved->files.count < MAX_UNREMOVED)
        must_push(&unremoved->files, deque_remove(failures, 0));
    supply->left_behind += failures->count;
    deque_clear(failures, local_file_free);

    if (!unremoved->files.count) {
        unremoved->pause = 0;
    } else if (!unremoved->is_due && !supply->stopping &&
               !evtimer_pending(unremoved->timer, NULL)) {
        unremoved->pause = clamp64(2 * unremoved->pause, FIRST_PAUSE, LONGEST_PAUSE);
        clock_wake_at(unremoved->timer, clock_now() + unremoved->pause);
    }
}

static void after_cleanup(struct job *job)
{
    struct supply *supply = ((struct cleanup_job *)job)->supply;
    struct removal *removal = &supply->cleanup.removal;
    supply->left_behind += removal->left_behind;
    supply->uncleaned -= supply->cleanup.file_count;
    for (size_t i = 0; i < removal->retries.count; i++)
        watcher_retry(supply->watcher, deque_at(&removal->retries, i));
    deque_clear(&removal->retries, NULL);
    keep_failures(supply, &removal->failures);
    supply->cleaning = false;
    start_cleanup(supply);
    supply_pump(supply);
}

static void run_forget(struct job *job)
{
    struct cleanup_job *cleanup = (struct cleanup_job *)job;
    for (size_t i = 0; i < cleanup->retired.count; i++)
        block_encoder_forget(cleanup->supply->encoder, deque_at(&cleanup->retired, i));
}

static void after_forget(struct job *job)
{
    *job = (struct job){.run = run_cleanup, .done = after_cleanup};
    worker_submit(((struct cleanup_job *)job)->supply->workers[THREAD_CLEANUP], job);
}

static void start_cleanup(struct supply *supply)
{
    if (supply->cleaning || (!supply->retired.count && !supply->unremoved.is_due))
        return;
    supply->cleaning = true;
    supply->cleanup = (struct cleanup_job){{.run = run_forget, .done = after_forget},
                                           supply,
                                           supply->retired,
                                           {supply->move_sent, .watches = supply->watcher != NULL},
                                           .file_count = supply->uncleaned};
    supply->retired = (struct deque){0};
    if (supply->unremoved.is_due) {
        supply->cleanup.unremoved = supply->unremoved.files;
        supply->unremoved.files = (struct deque){0};
        supply->unremoved.is_due = false;
    }
    worker_submit(supply->workers[THREAD_FILL], &supply->cleanup.job);
}

static void clean_up_if_idle(struct supply *supply, struct outgoing *outgoing)
{
    if (!outgoing->retired || outgoing->hashing)
        return;
    must_push(&supply->retired, outgoing);
    supply->uncleaned += outgoing->item->file_count;
    start_cleanup(supply);
}

const struct entry *supply_member(const void *handle, size_t index)
{
    const struct packed_item *item = ((const struct outgoing *)handle)->item;
    return index < item->file_count ? &item->files[index]->entry : NULL;
}

static void let_go(struct supply *supply, struct outgoing *outgoing)
{
    assert(!outgoing->retired);
    outgoing->retired = true;
    abandon(supply, outgoing);
    clean_up_if_idle(supply, outgoing);
}

/* The file error that says when a watched file is to go again, or 0 if it is not. */
static int reason_to_retry(struct disposition disposition)
{
    switch (disposition.cause) {
    case CAUSE_DEFERRED:
        return FILE_WAS_DEFERRED;
    case CAUSE_FIREWALL:
    case CAUSE_UNREACHABLE:
    case CAUSE_PORT_CLOSED:
    case CAUSE_RECEIVER_STOPPED:
        return FILE_WAS_BLOCKED;
    case CAUSE_NO_SPACE:
    case CAUSE_NO_PERMISSION:
    case CAUSE_IO_ERROR:
    case CAUSE_NO_RESOURCES:
    case CAUSE_STORAGE:
        return disposition.fate == FATE_REFUSED ? 0 : FILE_WAS_NOT_STORED;
    default:
        return 0;
    }
}

/* The cleanup that follows takes up the retries: the sender must not be called from here. */
void supply_retire(struct supply *supply, void *handle, const struct disposition *dispositions)
{
    struct outgoing *outgoing = handle;
    for (size_t i = 0; i < outgoing->item->file_count; i++) {
        const struct local_file *file = outgoing->item->files[i];
        struct claim *claim = claims_find(&supply->claims, file);
        if (file->is_dropped && dispositions[i].cause == CAUSE_CHANGED)
            claims_doubt(claim);
        if (file->is_dropped || outgoing->abandoned)
            continue;
        outgoing->delivered[i] = fate_is_delivered(dispositions[i].fate);
        if (outgoing->delivered[i] && claim && claim->is_in_doubt) {
            outgoing->delivered[i] = false;
            retry(supply, file, 0);
        }
        int reason = supply->watcher ? reason_to_retry(dispositions[i]) : 0;
        if (reason)
            retry(supply, file, reason);
        if (reason == FILE_WAS_BLOCKED)
            recall(supply);
    }
    let_go(supply, outgoing);
}

uint64_t supply_left_behind(const struct supply *supply)
{
    return supply->left_behind + supply->unremoved.files.count;
}

/* Items that go wrong, or out of date */

static bool can_retry(const struct supply *supply, const struct local_file *file)
{
    bool was_seen = file->version.links != 0;
    return supply->watcher || (supply->is_carousel && !supply->has_ended && was_seen &&
                               file->retries < MAX_RETRIES && !supply->stopping);
}

/* Says what is wrong, arranges another try if there is to be one, and returns the cause. */
static enum cause handle_error(struct supply *supply, const struct packed_item *item, int error)
{
    if (error == FILE_IS_UNSUPPORTED)
        return CAUSE_UNSUPPORTED;
    if (error > 0) {
        log_file(SEVERITY_ERROR, item->label, "cannot be read: %s", strerror(error));
        if (supply->watcher)
            retry_current(supply, item, error);
        return CAUSE_UNREADABLE;
    }
    assert(item->file_count == 1);
    bool goes_again = can_retry(supply, item->files[0]);
    log_file(goes_again ? SEVERITY_INFO : SEVERITY_ERROR, item->label,
             "%s while it was being sent; withdrawn",
             error == FILE_WAS_CHANGED ? "changed" : "removed");
    if (!goes_again)
        return CAUSE_CHANGED;
    retry_current(supply, item, FILE_WAS_WITHDRAWN);
    return supply->watcher && error == FILE_WAS_REMOVED ? CAUSE_DELETED : CAUSE_SUPERSEDED;
}

static void withdraw(struct supply *supply, struct outgoing *outgoing, enum cause cause)
{
    abandon(supply, outgoing);
    sender_withdraw(supply->sender, outgoing->toi, cause);
}

static void give_up(struct supply *supply, struct outgoing *outgoing, int error)
{
    if (!outgoing->abandoned)
        withdraw(supply, outgoing, handle_error(supply, outgoing->item, error));
    supply_pump(supply);
}

static size_t index_in(const struct outgoing *outgoing, const struct local_file *file)
{
    size_t index = 0;
    while (outgoing->item->files[index] != file)
        index++;
    return index;
}

/*
 * A bundle stays while any member is current, so that the others keep their places. Only an endless
 * carousel would carry the old version for ever, so there the others go again. Returns whether they
 * do.
 */
static bool displace(struct supply *supply, struct claim *claim, enum cause cause)
{
    struct outgoing *outgoing = claim->handle;
    if (outgoing && (--outgoing->current == 0 || supply->is_endless_carousel))
        log_file(SEVERITY_INFO, claim->file->path, "%s; withdrawn",
                 cause == CAUSE_DELETED ? "no longer there" : "has a later version");
    if (outgoing && outgoing->current && !supply->is_endless_carousel)
        sender_withdraw_member(supply->sender, outgoing->toi, index_in(outgoing, claim->file));
    claims_drop(&supply->claims, claim);
    if (!outgoing || (outgoing->current && !supply->is_endless_carousel))
        return false;
    retry_current(supply, outgoing->item, 0);
    withdraw(supply, outgoing, outgoing->current ? CAUSE_SUPERSEDED : cause);
    return outgoing->current > 0;
}

/* What a watcher finds */

static size_t room_for_files(void *context, bool has_priority)
{
    return lane_room(((struct supply *)context)->lanes[has_priority]);
}

static void take_found(void *context, struct local_file *file)
{
    struct supply *supply = context;
    struct claim *claim = claims_find(&supply->claims, file);
    bool others_go_again = false;

    /* Another watched path may have taken the name from a file that is no longer there. */
    bool is_gone = file->error == FILE_HAS_GONE || file->error == FILE_IS_UNSUPPORTED;
    if (claim && (!file->error || (is_gone && strcmp(claim->file->path, file->path) == 0)))
        others_go_again = displace(supply, claim, is_gone ? CAUSE_DELETED : CAUSE_SUPERSEDED);
    if (!file->error)
        claims_add(&supply->claims, file);
    if (file->error == FILE_HAS_GONE)
        local_file_free(file);
    else
        lane_push(supply->lanes[file->entry.priority], file);
    if (others_go_again)
        recall(supply);
}

static void after_scan(void *context)
{
    supply_pump(context);
    tell_host(context);
}

const struct held_files *supply_held_files(const struct supply *supply)
{
    return supply->watcher ? watcher_held(supply->watcher) : NULL;
}

/* Digests that follow */

static void run_hash(struct job *job)
{
    struct hash_job *hash = (struct hash_job *)job;
    hash->error = hasher_digest(hash->hasher, &hash->outgoing->item->content,
                                &hash->outgoing->abandoned, hash->sha256);
}

static void after_hash(struct job *job)
{
    struct hash_job *hash = (struct hash_job *)job;
    struct supply *supply = hash->supply;
    if (!hash->error) {
        packed_item_set_digest(hash->outgoing->item, hash->sha256);
        sender_set_digest(supply->sender, hash->outgoing->toi, hash->sha256);
    } else if (!supply->stopping) {
        give_up(supply, hash->outgoing, hash->error);
    }
    hash->outgoing->hashing = false;
    clean_up_if_idle(supply, hash->outgoing);
    free(hash);
    tell_host(supply);
}

static void start_hash(struct supply *supply, struct outgoing *outgoing, bool has_priority)
{
    struct hash_job *hash = must_allocate(sizeof *hash);
    *hash = (struct hash_job){{.run = run_hash, .done = after_hash},
                              supply,
                              outgoing,
                              .hasher = supply->hashers[has_priority]};
    outgoing->hashing = true;
    worker_submit(supply->workers[has_priority ? THREAD_PRIORITY_HASH : THREAD_HASH], &hash->job);
}

/* Files that are on offer, but no longer read */

static void plan_closing(struct supply *supply)
{
    if (supply->closing.is_planned || supply->stopping)
        return;
    supply->closing.is_planned = true;
    clock_wake_at(supply->closing.timer, clock_now() + CLOSE_INTERVAL);
}

static void run_close(struct job *job)
{
    struct close_job *closing = (struct close_job *)job;
    closing->has_more = block_encoder_close_idle(closing->supply->encoder);
}

static void after_close(struct job *job)
{
    struct close_job *closing = (struct close_job *)job;
    closing->is_planned = false;
    if (closing->has_more)
        plan_closing(closing->supply);
}

static void start_close(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct supply *supply = context;
    supply->closing.job = (struct job){.run = run_close, .done = after_close};
    worker_submit(supply->workers[THREAD_FILL], &supply->closing.job);
}

/* Stripes */

static void run_fill(struct job *job)
{
    struct fill_job *fill = (struct fill_job *)job;
    for (size_t i = 0; i < fill->stripe->count; i++) {
        const struct run *run = &fill->stripe->runs[i];
        const struct outgoing *outgoing = run->handle;
        fill->errors[i] = block_encoder_fill(fill->supply->encoder, run, &outgoing->item->content);
    }
}

static void after_fill(struct job *job)
{
    struct fill_job *fill = (struct fill_job *)job;
    struct supply *supply = fill->supply;
    for (size_t i = 0; i < fill->stripe->count; i++) {
        struct run *run = &fill->stripe->runs[i];
        run->failed = fill->errors[i] != 0;
        if (run->failed)
            give_up(supply, run->handle, fill->errors[i]);
    }
    sender_filled(supply->sender, fill->stripe);
    free(fill);
    if (supply->watcher)
        plan_closing(supply);
    tell_host(supply);
}

void supply_fill(struct supply *supply, struct stripe *stripe)
{
    if (supply->stopping)
        return;
    struct fill_job *fill = must_allocate(sizeof *fill + stripe->count * sizeof *fill->errors);
    *fill = (struct fill_job){{.run = run_fill, .done = after_fill}, supply, stripe};
    if (stripe->urgent)
        worker_submit_urgent(supply->workers[THREAD_FILL], &fill->job);
    else
        worker_submit(supply->workers[THREAD_FILL], &fill->job);
}

/* Offering what is packed */

static void skip(struct supply *supply, const struct packed_item *item, enum cause cause)
{
    if (item->is_chunk)
        sender_skip(supply->sender, item->name, cause);
    for (size_t i = 0; i < item->file_count; i++)
        sender_skip(supply->sender, item->files[i]->at.name, cause);
}

/* Returns the TOI, or 0 after saying why there is none. */
static uint64_t add_to_sender(struct supply *supply, const struct packed_entry *packed,
                              struct outgoing *outgoing)
{
    const struct packed_item *item = packed->item;
    if (packed->error) {
        enum cause cause = handle_error(supply, item, packed->error);
        if (cause != CAUSE_SUPERSEDED && cause != CAUSE_DELETED)
            skip(supply, item, cause);
        return 0;
    }
    const char *why = NULL;
    uint64_t toi = sender_add(supply->sender, &packed->entry, outgoing, &why);
    if (!toi) {
        log_file(SEVERITY_ERROR, item->label, "cannot be sent: %s", why);
        skip(supply, item, CAUSE_UNSENDABLE);
    }
    return toi;
}

/* Its files may have been displaced or recalled while it was packed. */
static bool is_wanted(struct supply *supply, const struct outgoing *outgoing)
{
    if (outgoing->current == outgoing->item->file_count)
        return true;
    if (outgoing->current && supply->is_endless_carousel)
        recall(supply);
    return outgoing->current && !supply->is_endless_carousel;
}

static void offer(struct supply *supply, const struct packed_entry *packed)
{
    struct packed_item *item = packed->item;
    struct outgoing *outgoing =
        must_allocate(sizeof *outgoing + item->file_count * sizeof *outgoing->delivered);
    outgoing->item = item;
    for (size_t i = 0; i < item->file_count; i++)
        outgoing->current += !item->files[i]->is_dropped;
    outgoing->toi = is_wanted(supply, outgoing) ? add_to_sender(supply, packed, outgoing) : 0;
    if (!outgoing->toi) {
        let_go(supply, outgoing);
        return;
    }
    for (size_t i = 0; supply->watcher && i < item->file_count; i++) {
        if (item->files[i]->is_dropped)
            sender_withdraw_member(supply->sender, outgoing->toi, i);
        else
            claims_offer(&supply->claims, claims_find(&supply->claims, item->files[i]), outgoing);
    }
    if (packed->entry.digest == DIGEST_FOLLOWS)
        start_hash(supply, outgoing, packed->entry.priority);
}

static void hand_over(struct supply *supply, struct lane *lane)
{
    struct deque list = lane_take(lane);
    for (size_t i = 0; i < list.count; i++)
        offer(supply, deque_at(&list, i));
    deque_clear(&list, free);
    supply->has_ended = !supply->watcher && lane_is_empty(lane);
    if (supply->has_ended)
        sender_end_files(supply->sender);
}

static bool can_hand_over(const struct supply *supply, const struct lane *lane)
{
    const struct deque *list = lane ? lane_peek(lane) : NULL;
    const struct packed_entry *first = list ? deque_at(list, 0) : NULL;
    if (!first)
        return list != NULL;
    if (first->entry.priority)
        return sender_wants_priority_files(supply->sender);
    return sender_wants_files(supply->sender) && supply->uncleaned < MAX_UNCLEANED &&
           (!supply->lanes[true] || lane_is_empty(supply->lanes[true]));
}

static void advance(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct supply *supply = context;
    for (int priority = 1; priority >= 0; priority--)
        if (can_hand_over(supply, supply->lanes[priority]))
            hand_over(supply, supply->lanes[priority]);
    supply_pump(supply);
    tell_host(supply);
}

/* The sender is left to the event loop, since the caller may be in the middle of it. */
void supply_pump(struct supply *supply)
{
    if (!supply->sender || supply->stopping)
        return;
    for (size_t i = 0; i < 2 && supply->lanes[i]; i++) {
        if (can_hand_over(supply, supply->lanes[i]))
            event_active(supply->pumped, 0, 0);
        lane_pump(supply->lanes[i]);
    }
    if (supply->watcher)
        watcher_pump(supply->watcher);
}

static void after_packing(void *context)
{
    supply_pump(context);
}

/* Beginning and end */

/* A full disk, or a server that is away, may be well again by the time that a file is delivered. */
static bool may_pass(int error)
{
    return error != ENOENT && error != ENOTDIR && error != EACCES && error != EPERM &&
           error != EROFS && error != ELOOP && error != ENAMETOOLONG;
}

bool supply_check(const struct settings *settings)
{
    if (!settings->move_sent)
        return true;
    int error = sent_directory_check(settings->move_sent, !settings->check);
    /* A configuration file may be meant for another user than the one who checks it. */
    bool is_usable = may_pass(error) || (error == EACCES && settings->check && settings->config);
    if (error)
        log_file(is_usable ? SEVERITY_WARNING : SEVERITY_ERROR, settings->move_sent,
                 "move-sent cannot put files there: %s", strerror(error));
    return is_usable && (!settings->check || roots_check(settings));
}

static bool reads_stream(const struct settings *settings)
{
    return settings->paths.count == 1 && strcmp(settings->paths.items[0], "-") == 0;
}

static uint64_t fingerprint(const struct settings *settings)
{
    const struct string_list lists[] = {settings->paths, settings->exclude, settings->priority};
    uint64_t hash = 0;
    for (size_t n = 0; n < sizeof lists / sizeof *lists; n++, hash++)
        for (size_t i = 0; i < lists[n].count; i++)
            hash = XXH64(lists[n].items[i], strlen(lists[n].items[i]), hash);
    return hash;
}

static bool open_source(struct supply *supply, struct event_base *base,
                        const struct settings *settings)
{
    if (reads_stream(settings))
        supply->chunker = chunker_new(STDIN_FILENO, settings->outage ? supply->spool : NULL);
    else if (settings->watch)
        supply->watcher = watcher_new(
            base, settings, &(struct watcher_host){supply, room_for_files, take_found, after_scan});
    else
        supply->walk = walk_new(settings);
    return supply->chunker || supply->watcher || supply->walk;
}

static bool open_lanes(struct supply *supply, struct event_base *base,
                       const struct settings *settings)
{
    struct lane_source source = {supply->walk, supply->chunker};
    for (size_t i = 0; i < (supply->watcher ? 2 : 1); i++) {
        struct packer *packer =
            packer_new(settings, supply->spool, &supply->serials, &supply->stopping);
        if (!packer)
            return false;
        supply->lanes[i] = lane_new(base, packer, source, after_packing, supply);
    }
    return true;
}

static enum block_order block_order_of(const struct settings *settings)
{
    if (settings->rounds != 1)
        return BLOCKS_CYCLIC;
    return settings->outage ? BLOCKS_INTERLEAVED : BLOCKS_SLIDING;
}

struct supply *supply_new(struct event_base *base, const struct settings *settings,
                          const struct freshet_code *code, void (*changed)(void *context),
                          void *context)
{
    struct supply *supply = must_allocate(sizeof *supply);
    supply->changed = changed;
    supply->context = context;
    supply->fingerprint = fingerprint(settings);
    supply->is_carousel = settings->rounds != 1;
    supply->is_endless_carousel = settings->rounds == ROUNDS_FOREVER;
    supply->removes_sent = settings_removes_sent(settings);
    supply->move_sent = settings->move_sent ? must_copy(settings->move_sent) : NULL;
    claims_init(&supply->claims);
    supply->pumped = must_have(event_new(base, -1, 0, advance, supply));
    supply->closing.supply = supply;
    supply->closing.timer = must_have(evtimer_new(base, start_close, supply));
    supply->unremoved.timer = must_have(evtimer_new(base, end_pause, supply));

    static const char *const names[THREAD_COUNT] = {"hash", "hash", "fill", "cleanup"};
    for (size_t i = 0; i < THREAD_COUNT; i++)
        supply->workers[i] = must_start_worker(base, names[i]);
    for (size_t i = 0; i < 2; i++)
        supply->hashers[i] = hasher_new(&supply->stopping);
    supply->spool = spool_new();
    supply->encoder =
        block_encoder_new(code, supply->spool, CACHE_MEMORY, block_order_of(settings));
    if (open_source(supply, base, settings) && open_lanes(supply, base, settings))
        return supply;
    supply_free(supply);
    return NULL;
}

uint64_t supply_linger(const struct settings *settings)
{
    if (reads_stream(settings) || settings_removes_sent(settings))
        return SHORT_LINGER;
    return settings->watch ? settings->timeout : NEVER;
}

void supply_start(struct supply *supply, struct sender *sender)
{
    supply->sender = sender;
    supply_pump(supply);
}

void supply_reload(struct supply *supply, const struct settings *settings)
{
    if (supply->watcher)
        watcher_reload(supply->watcher, settings);
    else if (fingerprint(settings) != supply->fingerprint)
        log_line(SEVERITY_WARNING,
                 "without watch, only a restart can change paths, exclude or priority");
    supply_pump(supply);
}

void supply_stop(struct supply *supply)
{
    supply->stopping = true;
    event_del(supply->pumped);
    event_del(supply->closing.timer);
    event_del(supply->unremoved.timer);
    if (supply->chunker)
        chunker_cancel(supply->chunker);
    if (supply->watcher)
        watcher_stop(supply->watcher);
    for (size_t i = 0; i < 2 && supply->lanes[i]; i++)
        lane_drain(supply->lanes[i]);
    do
        for (size_t i = 0; i < THREAD_COUNT; i++)
            worker_drain(supply->workers[i]);
    while (supply->cleaning);
}

static void close_lane(struct supply *supply, struct lane *lane)
{
    struct deque list = lane && lane_peek(lane) ? lane_take(lane) : (struct deque){0};
    for (size_t i = 0; i < list.count; i++)
        release(supply, ((struct packed_entry *)deque_at(&list, i))->item);
    deque_clear(&list, free);
    lane_free(lane);
}

void supply_free(struct supply *supply)
{
    if (!supply)
        return;
    supply_stop(supply);
    if (supply->watcher)
        recall(supply);
    assert(!supply->retired.count && !supply->claims.by_name.root);
    for (size_t i = 0; i < THREAD_COUNT; i++)
        worker_free(supply->workers[i]);
    for (size_t i = 0; i < 2; i++) {
        close_lane(supply, supply->lanes[i]);
        hasher_free(supply->hashers[i]);
    }
    watcher_free(supply->watcher);
    walk_free(supply->walk);
    chunker_free(supply->chunker);
    block_encoder_free(supply->encoder);
    spool_free(supply->spool);
    event_free(supply->pumped);
    event_free(supply->closing.timer);
    event_free(supply->unremoved.timer);
    deque_clear(&supply->unremoved.files, local_file_free);
    free(supply->move_sent);
    free(supply);
}
