#include "daemon/supply/supply.h"

#include <assert.h>
#include <stdlib.h>
#include <unistd.h>
#include <xxhash.h>

#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/supply/encode/block_encoder.h"
#include "daemon/supply/pack/hasher.h"
#include "daemon/supply/pack/packer.h"
#include "daemon/supply/remove/remove_sent.h"
#include "daemon/supply/util/memory.h"
#include "daemon/supply/util/set.h"
#include "daemon/worker.h"

#define CACHE_MEMORY (32 * MIB)
#define SHORT_LINGER (500 * MILLISECOND)

enum {
    /* A file that never stops changing must not keep a carousel from completing its list. */
    MAX_RETRIES = 4
};

enum supply_thread {
    THREAD_SCAN,    /* has the scanner or the chunker, and the packer */
    THREAD_HASH,    /* has the hasher, for digests that follow */
    THREAD_FILL,    /* has the block encoder */
    THREAD_CLEANUP, /* removes, moves and frees, which may wait for the disk */
    THREAD_COUNT,
};

/* An item that was given to the sender, whose handle for it this is. */
struct outgoing {
    struct packed_item *item;
    uint64_t toi;
    bool hashing;
    bool retired;
    atomic_bool abandoned; /* withdrawn or retired: work on it is wasted */
    bool delivered[];      /* for each of the item's files */
};

/* Which item carries a name at present, so that a later version can displace it. */
struct name_claim {
    const struct local_file *file;
    struct outgoing *outgoing;
};

/* Finds and packs the next files while the last are sent. There is one scan at a time. */
struct scan_job {
    struct job job;
    struct supply *supply;

    /* What it is given, and uses up. */
    struct roots *roots;
    struct deque retries;

    /* What it finds. */
    struct deque gone;    /* of local_file */
    struct deque entries; /* of packed_entry */
    uint64_t delay;       /* until there is more; NEVER after the last */
};

enum scan_state {
    SCAN_WAITING, /* for something to happen under a watched path */
    SCAN_DUE,
    SCAN_RUNNING,
    SCAN_READY, /* to be handed over */
    SCAN_ENDED,
};

struct hash_job {
    struct job job;
    struct supply *supply;
    struct outgoing *outgoing;
    int error;
    uint8_t sha256[SHA256_SIZE];
};

struct fill_job {
    struct job job;
    struct supply *supply;
    struct stripe *stripe;
    int errors[]; /* for each run */
};

/* Takes retired items through two threads. There is one at a time, so that they gather. */
struct cleanup_job {
    struct job job;
    struct supply *supply;
    struct deque retired;
    struct removal removal;
};

struct supply {
    struct sender *sender;
    void (*changed)(void *context);
    void *context;
    uint64_t paths_fingerprint;
    bool watches;
    bool is_carousel;
    bool removes_sent; /* or moves it */
    char *move_sent;

    struct worker *workers[THREAD_COUNT];
    struct spool *spool;
    struct file_scanner *scanner; /* unless there is a chunker */
    struct chunker *chunker;
    struct packer *packer;
    struct hasher *hasher;
    struct block_encoder *encoder;
    atomic_bool stopping;

    struct scan_job scan;
    enum scan_state state;
    struct event *pumped;   /* calls advance() */
    struct event *scan_due; /* ends SCAN_WAITING */
    struct roots *roots;    /* for the next scan, or NULL */
    struct deque retries;   /* of local_file, for the next scan */

    struct set claims; /* by name; only when watching */

    struct cleanup_job cleanup;
    bool cleaning;
    struct deque retired; /* of outgoing, for the next cleanup */
    uint64_t left_behind;
};

static void tell_host(struct supply *supply)
{
    if (!supply->stopping)
        supply->changed(supply->context);
}

/* Names */

static int compare_claims(const void *a, const void *b)
{
    return strcmp(((const struct name_claim *)a)->file->at.name,
                  ((const struct name_claim *)b)->file->at.name);
}

static struct name_claim *find_claim(const struct supply *supply, const struct local_file *file)
{
    return set_find(&supply->claims, &(struct name_claim){.file = file});
}

/* A bundle may hold one name twice, from two watched paths. The later member wins. */
static void claim_names(struct supply *supply, struct outgoing *outgoing)
{
    for (size_t i = outgoing->item->file_count; i-- > 0;) {
        if (find_claim(supply, outgoing->item->files[i]))
            continue;
        struct name_claim *claim = must_allocate(sizeof *claim);
        *claim = (struct name_claim){outgoing->item->files[i], outgoing};
        set_add(&supply->claims, claim);
    }
}

static bool holds_name(const struct supply *supply, const struct local_file *file)
{
    const struct name_claim *claim = find_claim(supply, file);
    return !supply->watches || (claim && claim->file == file);
}

static void abandon(struct supply *supply, struct outgoing *outgoing)
{
    outgoing->abandoned = true;
    for (size_t i = 0; i < outgoing->item->file_count; i++) {
        struct name_claim *claim = find_claim(supply, outgoing->item->files[i]);
        if (claim && claim->outgoing == outgoing) {
            set_remove(&supply->claims, claim);
            free(claim);
        }
    }
}

/* Retired items */

static void start_cleanup(struct supply *supply);

static void release(struct supply *supply, struct packed_item *item)
{
    if (item->chunk)
        chunker_release(supply->chunker, item->chunk);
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
    if (cleanup->supply->removes_sent)
        remove_delivered(cleanup);
    for (size_t i = 0; i < cleanup->retired.count; i++)
        release(cleanup->supply, ((struct outgoing *)deque_at(&cleanup->retired, i))->item);
    deque_clear(&cleanup->retired, free);
}

static void after_cleanup(struct job *job)
{
    struct supply *supply = ((struct cleanup_job *)job)->supply;
    struct removal *removal = &supply->cleanup.removal;
    supply->left_behind += removal->left_behind;
    for (size_t i = 0; i < removal->retries.count; i++)
        must_push(&supply->retries, deque_at(&removal->retries, i));
    deque_clear(&removal->retries, NULL);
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
    if (supply->cleaning || !supply->retired.count)
        return;
    supply->cleaning = true;
    supply->cleanup = (struct cleanup_job){{.run = run_forget, .done = after_forget},
                                           supply,
                                           supply->retired,
                                           {supply->move_sent, .watches = supply->watches}};
    supply->retired = (struct deque){0};
    worker_submit(supply->workers[THREAD_FILL], &supply->cleanup.job);
}

static void clean_up_if_idle(struct supply *supply, struct outgoing *outgoing)
{
    if (!outgoing->retired || outgoing->hashing)
        return;
    must_push(&supply->retired, outgoing);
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

static bool was_blocked(enum cause cause)
{
    return cause == CAUSE_FIREWALL || cause == CAUSE_UNREACHABLE || cause == CAUSE_PORT_CLOSED ||
           cause == CAUSE_RECEIVER_STOPPED;
}

/* The cleanup that follows takes up the retries: the sender must not be called from here. */
void supply_retire(struct supply *supply, void *handle, const struct disposition *dispositions)
{
    struct outgoing *outgoing = handle;
    for (size_t i = 0; !outgoing->abandoned && i < outgoing->item->file_count; i++) {
        const struct local_file *file = outgoing->item->files[i];
        if (!holds_name(supply, file))
            continue;
        outgoing->delivered[i] = fate_is_delivered(dispositions[i].fate);
        if (supply->watches && was_blocked(dispositions[i].cause))
            must_push(&supply->retries, local_file_stub(file, FILE_WAS_BLOCKED));
    }
    let_go(supply, outgoing);
}

uint64_t supply_left_behind(const struct supply *supply)
{
    return supply->left_behind;
}

/* Items that go wrong, or out of date */

static void retry(struct supply *supply, const struct local_file *file)
{
    must_push(&supply->retries, local_file_stub(file, 0));
    supply_pump(supply);
}

static bool can_retry(const struct supply *supply, const struct local_file *file)
{
    bool was_seen = file->version.links != 0;
    return supply->watches || (supply->is_carousel && supply->state != SCAN_ENDED && was_seen &&
                               file->retries < MAX_RETRIES && !supply->stopping);
}

/* Says what is wrong, arranges another try if there is to be one, and returns the cause. */
static enum cause handle_error(struct supply *supply, const struct packed_item *item, int error)
{
    if (error == FILE_IS_UNSUPPORTED)
        return CAUSE_UNSUPPORTED;
    if (error > 0) {
        log_file(SEVERITY_ERROR, item->label, "cannot be read: %s", strerror(error));
        return CAUSE_UNREADABLE;
    }
    assert(item->file_count == 1);
    bool goes_again = can_retry(supply, item->files[0]);
    log_file(goes_again ? SEVERITY_INFO : SEVERITY_ERROR, item->label,
             "%s while it was being sent; withdrawn",
             error == FILE_WAS_CHANGED ? "changed" : "removed");
    if (!goes_again)
        return CAUSE_CHANGED;
    retry(supply, item->files[0]);
    return supply->watches && error == FILE_WAS_REMOVED ? CAUSE_DELETED : CAUSE_SUPERSEDED;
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
}

/* A bundle goes as a whole, so its other members need another way. */
static void displace(struct supply *supply, struct outgoing *outgoing, enum cause cause)
{
    const struct packed_item *item = outgoing->item;
    for (size_t i = 0; item->file_count > 1 && i < item->file_count; i++)
        retry(supply, item->files[i]);
    withdraw(supply, outgoing, item->file_count > 1 ? CAUSE_SUPERSEDED : cause);
}

static void displace_earlier(struct supply *supply, const struct local_file *file)
{
    const struct name_claim *claim = find_claim(supply, file);
    if (claim) {
        log_file(SEVERITY_INFO, claim->outgoing->item->label, "has a later version; withdrawn");
        displace(supply, claim->outgoing, CAUSE_SUPERSEDED);
    }
}

/* Another watched path may have taken the name. */
static void displace_gone(struct supply *supply, const struct local_file *file)
{
    const struct name_claim *claim = find_claim(supply, file);
    if (claim && strcmp(claim->file->path, file->path) == 0) {
        log_file(SEVERITY_INFO, file->path, "no longer there; withdrawn");
        displace(supply, claim->outgoing, CAUSE_DELETED);
    }
}

/* What has lost its name to another must not take it back, or the two would take turns for ever. */
static void drop_superseded_retries(struct supply *supply)
{
    for (size_t left = supply->retries.count; left > 0; left--) {
        struct local_file *file = deque_remove(&supply->retries, 0);
        if (find_claim(supply, file))
            local_file_free(file);
        else
            must_push(&supply->retries, file);
    }
}

/* Digests that follow */

static void run_hash(struct job *job)
{
    struct hash_job *hash = (struct hash_job *)job;
    hash->error = hasher_digest(hash->supply->hasher, &hash->outgoing->item->content,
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

static void start_hash(struct supply *supply, struct outgoing *outgoing)
{
    struct hash_job *hash = must_allocate(sizeof *hash);
    *hash = (struct hash_job){{.run = run_hash, .done = after_hash}, supply, .outgoing = outgoing};
    outgoing->hashing = true;
    worker_submit(supply->workers[THREAD_HASH], &hash->job);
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

/* Scans */

static void run_scan(struct job *job)
{
    struct scan_job *scan = (struct scan_job *)job;
    struct supply *supply = scan->supply;
    if (supply->chunker) {
        scan->entries = packer_pack_chunk(supply->packer, chunker_next(supply->chunker));
        const struct packed_entry *chunk = deque_at(&scan->entries, 0);
        scan->delay = chunk->error || chunk->entry.ends_stream ? NEVER : 0;
    } else {
        file_scanner_begin(supply->scanner, scan->roots, &scan->retries);
        scan->entries = packer_pack_files(supply->packer, supply->scanner);
        scan->delay = file_scanner_end(supply->scanner, &scan->gone);
    }
    roots_free(scan->roots);
    deque_clear(&scan->retries, local_file_free);
}

static void after_scan(struct job *job)
{
    struct supply *supply = ((struct scan_job *)job)->supply;
    supply->state = SCAN_READY;
    supply_pump(supply);
}

static void start_scan(struct supply *supply)
{
    assert(supply->state == SCAN_DUE || supply->state == SCAN_WAITING);
    event_del(supply->scan_due);
    supply->scan = (struct scan_job){
        {.run = run_scan, .done = after_scan}, supply, supply->roots, .retries = supply->retries};
    supply->roots = NULL;
    supply->retries = (struct deque){0};
    supply->state = SCAN_RUNNING;
    worker_submit(supply->workers[THREAD_SCAN], &supply->scan.job);
}

static void skip(struct supply *supply, const struct packed_item *item, enum cause cause)
{
    if (item->chunk)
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
        if (cause == CAUSE_UNSUPPORTED)
            displace_gone(supply, item->files[0]);
        if (cause != CAUSE_SUPERSEDED && cause != CAUSE_DELETED)
            skip(supply, item, cause);
        return 0;
    }
    for (size_t i = 0; i < item->file_count; i++)
        displace_earlier(supply, item->files[i]);
    const char *why = NULL;
    uint64_t toi = sender_add(supply->sender, &packed->entry, outgoing, &why);
    if (!toi) {
        log_file(SEVERITY_ERROR, item->label, "cannot be sent: %s", why);
        skip(supply, item, CAUSE_UNSENDABLE);
    }
    return toi;
}

static void offer(struct supply *supply, const struct packed_entry *packed)
{
    struct outgoing *outgoing =
        must_allocate(sizeof *outgoing + packed->item->file_count * sizeof *outgoing->delivered);
    outgoing->item = packed->item;
    outgoing->toi = add_to_sender(supply, packed, outgoing);
    if (!outgoing->toi) {
        let_go(supply, outgoing);
        return;
    }
    if (supply->watches)
        claim_names(supply, outgoing);
    if (packed->entry.digest == DIGEST_FOLLOWS)
        start_hash(supply, outgoing);
}

static void hand_over(struct supply *supply)
{
    struct scan_job *scan = &supply->scan;
    for (size_t i = 0; i < scan->gone.count; i++)
        displace_gone(supply, deque_at(&scan->gone, i));
    for (size_t i = 0; i < scan->entries.count; i++)
        offer(supply, deque_at(&scan->entries, i));
    deque_clear(&scan->gone, local_file_free);
    deque_clear(&scan->entries, free);
    drop_superseded_retries(supply);

    if (scan->delay == NEVER && !supply->retries.count) {
        supply->state = SCAN_ENDED;
        sender_end_files(supply->sender);
    } else if (scan->delay == NEVER || scan->delay == 0) {
        supply->state = SCAN_DUE;
    } else {
        supply->state = SCAN_WAITING;
        clock_wake_at(supply->scan_due, clock_now() + scan->delay);
    }
}

static bool can_hand_over(const struct supply *supply)
{
    return supply->state == SCAN_READY &&
           (!supply->scan.entries.count || sender_wants_files(supply->sender));
}

static bool can_start_scan(const struct supply *supply)
{
    if (supply->state == SCAN_WAITING)
        return supply->roots || supply->retries.count;
    return supply->state == SCAN_DUE && (!supply->chunker || chunker_has_room(supply->chunker));
}

static void advance(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct supply *supply = context;
    bool hands_over = can_hand_over(supply);
    if (hands_over)
        hand_over(supply);
    if (can_start_scan(supply))
        start_scan(supply);
    if (hands_over)
        tell_host(supply);
}

static void on_scan_due(evutil_socket_t fd, short what, void *context)
{
    struct supply *supply = context;
    assert(supply->state == SCAN_WAITING);
    supply->state = SCAN_DUE;
    advance(fd, what, supply);
}

/* The work is left to the event loop, since the caller may be in the middle of the sender. */
void supply_pump(struct supply *supply)
{
    if (supply->sender && !supply->stopping && (can_hand_over(supply) || can_start_scan(supply)))
        event_active(supply->pumped, 0, 0);
}

/* Beginning and end */

static bool reads_stream(const struct settings *settings)
{
    return settings->paths.count == 1 && strcmp(settings->paths.items[0], "-") == 0;
}

static uint64_t fingerprint(const struct string_list *strings)
{
    uint64_t hash = 0;
    for (size_t i = 0; i < strings->count; i++)
        hash = XXH64(strings->items[i], strlen(strings->items[i]), hash);
    return hash;
}

static bool start_workers(struct supply *supply, struct event_base *base)
{
    static const char *const names[THREAD_COUNT] = {"scan", "hash", "fill", "cleanup"};
    for (size_t i = 0; i < THREAD_COUNT; i++) {
        if (!(supply->workers[i] = worker_new(base, names[i]))) {
            log_line(SEVERITY_ERROR, "cannot start a thread");
            return false;
        }
    }
    return true;
}

struct supply *supply_new(struct event_base *base, const struct settings *settings,
                          const struct freshet_code *code, void (*changed)(void *context),
                          void *context)
{
    struct supply *supply = must_allocate(sizeof *supply);
    supply->changed = changed;
    supply->context = context;
    supply->paths_fingerprint = fingerprint(&settings->paths);
    supply->watches = settings->watch;
    supply->is_carousel = settings->rounds != 1;
    supply->removes_sent = settings->remove_sent || settings->move_sent;
    supply->move_sent = settings->move_sent ? must_copy(settings->move_sent) : NULL;
    supply->state = SCAN_DUE;
    supply->claims.compare = compare_claims;

    supply->spool = spool_new();
    supply->hasher = hasher_new(&supply->stopping);
    supply->encoder = block_encoder_new(code, supply->spool, CACHE_MEMORY, supply->is_carousel);
    if (reads_stream(settings))
        supply->chunker = chunker_new(STDIN_FILENO);
    else
        supply->scanner = file_scanner_new(settings);
    if (supply->chunker || supply->scanner)
        supply->packer = packer_new(settings, supply->spool, &supply->stopping);
    if (!supply->packer || !start_workers(supply, base)) {
        supply_free(supply);
        return NULL;
    }

    int fd = supply->scanner ? file_scanner_descriptor(supply->scanner) : -1;
    supply->pumped = must_have(event_new(base, -1, 0, advance, supply));
    supply->scan_due = must_have(event_new(base, fd, fd < 0 ? 0 : EV_READ, on_scan_due, supply));
    return supply;
}

uint64_t supply_linger(const struct settings *settings)
{
    if (reads_stream(settings) || settings->remove_sent || settings->move_sent)
        return SHORT_LINGER;
    return settings->watch ? settings->timeout : NEVER;
}

void supply_start(struct supply *supply, struct sender *sender)
{
    supply->sender = sender;
    start_scan(supply);
}

void supply_reload(struct supply *supply, const struct settings *settings)
{
    if (!supply->watches) {
        if (fingerprint(&settings->paths) != supply->paths_fingerprint)
            log_line(SEVERITY_WARNING, "without watch, only a restart can change paths");
        return;
    }
    struct roots *roots = roots_new(settings);
    if (!roots) {
        log_line(SEVERITY_WARNING, "the paths that are watched stay as they were");
        return;
    }
    roots_free(supply->roots);
    supply->roots = roots;
    supply_pump(supply);
}

void supply_stop(struct supply *supply)
{
    supply->stopping = true;
    if (supply->chunker)
        chunker_cancel(supply->chunker);
    event_free_if_any(supply->pumped);
    event_free_if_any(supply->scan_due);
    supply->pumped = supply->scan_due = NULL;
    do
        for (size_t i = 0; i < THREAD_COUNT && supply->workers[i]; i++)
            worker_drain(supply->workers[i]);
    while (supply->cleaning);
}

void supply_free(struct supply *supply)
{
    if (!supply)
        return;
    supply_stop(supply);
    assert(!supply->retired.count && !supply->claims.root);
    for (size_t i = 0; i < THREAD_COUNT; i++)
        worker_free(supply->workers[i]);
    for (size_t i = 0; i < supply->scan.entries.count; i++)
        release(supply, ((struct packed_entry *)deque_at(&supply->scan.entries, i))->item);
    deque_clear(&supply->scan.entries, free);
    deque_clear(&supply->scan.gone, local_file_free);
    deque_clear(&supply->retries, local_file_free);
    roots_free(supply->roots);
    file_scanner_free(supply->scanner);
    chunker_free(supply->chunker);
    packer_free(supply->packer);
    block_encoder_free(supply->encoder);
    hasher_free(supply->hasher);
    spool_free(supply->spool);

    free(supply->move_sent);
    free(supply);
}
