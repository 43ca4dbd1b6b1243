/*
 * The life of each open file, and the threads that serve it. A file goes from the disk thread
 * (staging/) over the hashing thread (verify/) to the publishing thread (publish/). Each hands it
 * back to the event loop and keeps the order, so files are published as they were finished. Files
 * with priority have a hashing thread of their own.
 *
 * Only this file answers transfers, and only it knows what a file's next step is.
 */
#include "daemon/store/store.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "daemon/clock.h"
#include "daemon/store/publish/publisher.h"
#include "daemon/store/staging/coder.h"
#include "daemon/store/staging/write_queue.h"
#include "daemon/store/verify/checksum.h"
#include "daemon/store/verify/comparison.h"
#include "daemon/store/verify/verifier.h"

#define MAX_AUDITS 16
#define HOUSEKEEPING_INTERVAL (2 * SECOND)
#define RESTING_INTERVAL (10 * SECOND)
#define ROUNDS_BEFORE_REST 3 /* enough to give idle buffers back */
#define MAX_RECLAIM_INTERVAL (3600 * SECOND)

/* Files take turns to be resumed, so that only one recovery holds memory and descriptors. */
struct resumption {
    struct job job;
    struct stored_file *file; /* whose turn it is, or NULL */
    struct recovery *recovery;
    bool failed;
    uint64_t symbols; /* restored so far */
};

/* The ordered files that have been finished and await their answer, in that order. */
TAILQ_HEAD(file_line, stored_file);

struct lane {
    struct file_line publishing;
    struct file_line verifying; /* all are behind those */
};

struct store {
    struct job housekeeping;
    struct entry_limits limits;
    uint64_t max_staging;
    uint64_t max_block_size;
    uint64_t keep_unfinished;
    atomic_bool stopped;

    struct destination *destination;
    struct staging *staging; /* the destination's */
    struct slot_pool *pool;
    struct coder *coder;
    struct write_queue *queue;
    struct publisher *publisher;
    struct worker *disk_thread;
    struct worker *hash_threads[2]; /* by priority */
    struct worker *resume_thread;

    LIST_HEAD(, stored_file) files;
    STAILQ_HEAD(, stored_file) to_resume;
    struct resumption resumption;
    size_t audits;        /* under way */
    struct lane lanes[2]; /* by priority */

    struct event *housekeeping_timer;
    unsigned rounds_until_rest;
    bool housekeeping_busy;
    bool reclaim_due; /* in this round of housekeeping */
    uint64_t next_reclaim;

    struct event *changed_event; /* tells once of all the answers in one pass of the loop */
    void (*changed)(void *context);
    void *context;
};

struct stored_file {
    struct write_target target; /* with its slots */
    struct store *store;
    struct transfer *transfer;
    struct entry entry;    /* as it was opened; it never changes, so any thread may read it */
    atomic_bool cancelled; /* it has ended or the store is stopping, so long work is cut short */

    /* What the disk thread has found when opening. */
    struct quick_check existing;
    bool has_abandoned_work;

    /* The event loop's own. */
    LIST_ENTRY(stored_file) link;
    STAILQ_ENTRY(stored_file) resumption_link;
    struct {
        struct attributes attributes;
        uint64_t serial;
        uint64_t version;
        enum digest_state digest;
        uint8_t sha256[SHA256_SIZE];
    } newest; /* of the parts of `entry` that may come later */
    struct verifier *verifier;
    const struct publication *verified; /* the verifier's; it stays while the file is postponed */
    struct file_line *line;             /* that it is in, if any */
    TAILQ_ENTRY(stored_file) line_link;
    bool is_postponed;
    bool was_found;      /* that has ended it, and a consumer may since have taken what was found */
    bool was_compared;   /* with the file that had the status in `existing` */
    unsigned references; /* one for each piece of work that is under way */
    bool ended;          /* the transfer takes no more answers */
    bool opens_after_comparison; /* transfer_opened() waits for its result */
    bool resuming;               /* the slots are lent to the resuming thread */
    bool finishing;              /* they are lent to the hashing or the publishing thread */

    enum {
        FILE_OPEN,
        FILE_CLOSED,    /* by the transfer */
        FILE_RELEASING, /* its slots, on the disk thread */
        FILE_RELEASED,  /* but some work still refers to it */
        FILE_FREEING,   /* all of it; no reference is left */
    } stage;
    bool spoilt; /* starting the write-back of its slots has failed */
    bool keep;   /* its work, for a later open() */
    struct disk_request release;
    struct disk_request out_of_memory; /* fails the file, in place of a task that was not made */
};

/* A request of the transfer, with what it takes to the disk thread and what it brings back. */
struct disk_task {
    struct disk_request request;
    enum disk_operation {
        TASK_OPEN,
        TASK_SET_DIGEST,
        TASK_COMPLETE,
        TASK_DECODE,
        TASK_AUDIT,
        TASK_DISCARD,
        TASK_FINISH,
    } operation;
    uint32_t block;
    uint32_t esi;
    struct placement *symbols;
    size_t count;
    uint32_t lacking;
    bool agrees;
    struct entry newest; /* with a digest: the entry, and what is found for it */
    struct quick_check existing;
    uint8_t bytes[]; /* a symbol to audit */
};

/* It borrows the file's strings. */
static struct entry newest_entry(const struct stored_file *file)
{
    struct entry entry = file->entry;
    entry.attributes = file->newest.attributes;
    entry.serial = file->newest.serial;
    entry.version = file->newest.version;
    entry.digest = file->newest.digest;
    memcpy(entry.sha256, file->newest.sha256, SHA256_SIZE);
    return entry;
}

/* Order */

static struct lane *lane_of(const struct stored_file *file)
{
    return &file->store->lanes[file->entry.priority];
}

static void change_line(struct stored_file *file, struct file_line *line)
{
    if (file->line)
        TAILQ_REMOVE(file->line, file, line_link);
    file->line = line;
    if (line)
        TAILQ_INSERT_TAIL(line, file, line_link);
}

/* Takes the file out of its lane. If it has not been published and still may be, so are all that
 * are behind it, which go to `behind`. */
static void leave_lane(struct stored_file *file, struct result result, struct file_line *behind)
{
    struct lane *lane = lane_of(file);
    if (file->line && (result.outcome == OUTCOME_CORRUPT || result.outcome == OUTCOME_FAILED)) {
        for (struct stored_file *next; (next = TAILQ_NEXT(file, line_link));)
            change_line(next, behind);
        while (file->line == &lane->publishing && !TAILQ_EMPTY(&lane->verifying))
            change_line(TAILQ_FIRST(&lane->verifying), behind);
    }
    change_line(file, NULL);
}

/* Work that is under way for them goes on, but stops short of publishing. */
static void postpone(struct file_line *files)
{
    for (struct stored_file *file; (file = TAILQ_FIRST(files));) {
        change_line(file, NULL);
        file->is_postponed = true;
        if (!file->cancelled)
            transfer_postponed(file->transfer);
    }
}

/* Ending */

static void end_transfer(struct stored_file *file, struct result result)
{
    struct file_line behind = TAILQ_HEAD_INITIALIZER(behind);
    leave_lane(file, result, &behind);
    if (!file->cancelled) {
        assert(!is_abandoned(result));
        file->cancelled = file->ended = result.outcome != OUTCOME_CORRUPT;
        transfer_ended(file->transfer, result.outcome, result.cause);
    }
    postpone(&behind);
}

/* What the publisher has done counts even while the store is stopping. */
static void end_as_published(struct stored_file *file, const struct publication *publication)
{
    struct file_line behind = TAILQ_HEAD_INITIALIZER(behind);
    leave_lane(file, publication->result, &behind);
    if (!file->ended && publication->result.cause != CAUSE_RECEIVER_STOPPED) {
        file->cancelled = file->ended = true;
        if (publication->unpacked)
            transfer_unpacked(file->transfer, publication->unpacked);
        else
            transfer_ended(file->transfer, publication->result.outcome, publication->result.cause);
    }
    postpone(&behind);
}

static void on_write_failed(struct write_target *target, struct result failure)
{
    end_transfer((struct stored_file *)target, failure);
}

static struct stored_file *file_of_release(struct disk_request *request)
{
    return (struct stored_file *)((char *)request - offsetof(struct stored_file, release));
}

/* On the disk thread. */
static struct result release(struct disk_request *request)
{
    struct stored_file *file = file_of_release(request);
    slots_release(file->target.slots, file->keep);
    if (file->stage == FILE_FREEING)
        verifier_free(file->verifier);
    return RESULT_OK;
}

static void on_released(struct disk_request *request);

/* The slots are let go as soon as no other thread needs them, so that an open() that follows at
 * once can resume them. The rest waits for the last reference. */
static void release_if_due(struct stored_file *file)
{
    if (file->references == 0 && (file->stage == FILE_CLOSED || file->stage == FILE_RELEASED))
        file->stage = FILE_FREEING;
    else if (file->stage == FILE_CLOSED && !file->resuming && !file->finishing)
        file->stage = FILE_RELEASING;
    else
        return;
    file->release = (struct disk_request){.perform = release, .done = on_released};
    write_queue_request(file->store->queue, &file->release);
}

static void on_released(struct disk_request *request)
{
    struct stored_file *file = file_of_release(request);
    if (file->stage == FILE_RELEASING) {
        file->stage = FILE_RELEASED;
        release_if_due(file);
        return;
    }
    assert(file->stage == FILE_FREEING && file->references == 0);
    LIST_REMOVE(file, link);
    slots_free(file->target.slots);
    entry_clear(&file->entry);
    free(file);
}

/* The last thing that a piece of work does. It may have answered the transfer. */
static void drop_reference(struct stored_file *file)
{
    assert(file->references > 0);
    file->references--;
    release_if_due(file);
    event_active(file->store->changed_event, EV_TIMEOUT, 0);
}

/* Verifying and publishing */

static bool is_past_receiving(const struct stored_file *file)
{
    return file->finishing || file->verified;
}

static void hash_ahead(struct stored_file *file)
{
    if (!is_past_receiving(file) && !file->cancelled && verifier_hash_ahead(file->verifier))
        file->references++;
}

static void on_slice_hashed(void *context, struct result result, bool slots_spoilt)
{
    struct stored_file *file = context;
    file->spoilt |= slots_spoilt;
    if (!is_ok(result))
        end_transfer(file, result);
    hash_ahead(file);
    drop_reference(file);
}

static void on_published(void *context, const struct publication *publication)
{
    struct stored_file *file = context;
    struct lane *lane = lane_of(file);
    file->finishing = false;
    if (!publication->is_postponed) {
        end_as_published(file, publication);
    } else if (file->line == &lane->publishing) { /* behind one that was closed meanwhile */
        struct file_line alone = TAILQ_HEAD_INITIALIZER(alone);
        struct file_line behind = TAILQ_HEAD_INITIALIZER(behind);
        leave_lane(file, publication->result, &behind);
        change_line(file, &alone);
        postpone(&alone);
        postpone(&behind);
    }
    drop_reference(file);
}

static void publish(struct stored_file *file)
{
    struct publication verified = *file->verified;
    verified.entry = newest_entry(file);
    verified.needless = &file->was_found;
    verified.was_read_from_disk = file->was_compared;
    verified.found_status = file->existing.status;
    file->finishing = publisher_submit(file->store->publisher, &verified, on_published, file);
    if (file->finishing)
        file->references++;
    else
        end_transfer(file, result_failure(file->entry.path, "publish it"));
}

/* Not while the publisher is handing files back, since it would take these for being behind a
 * failure. */
static void advance(struct lane *lane)
{
    for (struct stored_file *file;
         (file = TAILQ_FIRST(&lane->verifying)) && file->verified && !file->finishing;) {
        change_line(file, &lane->publishing);
        publish(file);
    }
}

/* A postponed transfer expects no verdict on its digest, and so has it checked again. */
static void on_verified(void *context, const struct publication *publication)
{
    struct stored_file *file = context;
    file->finishing = false;
    if (is_ok(publication->result))
        file->verified = publication;
    else if (!file->is_postponed || publication->result.outcome != OUTCOME_CORRUPT)
        end_transfer(file, publication->result);
    if (file->entry.ordered)
        advance(lane_of(file));
    else if (file->verified)
        publish(file);
    drop_reference(file);
}

/* It is made with the first finished block of a large file, and else at the end. */
static bool make_verifier(struct stored_file *file)
{
    struct store *store = file->store;
    if (file->verifier)
        return true;
    file->verifier = verifier_new(&(struct verifier_config){
        .worker = store->hash_threads[file->entry.priority],
        .staging = store->staging,
        .entry = &file->entry,
        .slots = file->target.slots,
        .max_growth = store->limits.growth,
        .starts_writeback =
            entry_is_regular_file(&file->entry) && !destination_is_output(store->destination),
        .cancel = &file->cancelled,
        .hashed = on_slice_hashed,
        .verified = on_verified,
        .context = file,
    });
    if (!file->verifier)
        end_transfer(file, result_failure(file->entry.path, "verify it"));
    return file->verifier != NULL;
}

static void note_block(struct stored_file *file, uint32_t block, bool finished)
{
    if (verifier_memory(&file->entry) > 0 && make_verifier(file)) {
        verifier_note_block(file->verifier, block, finished);
        hash_ahead(file);
    }
}

/* Resuming */

/* On the resuming thread. The first page comes only after all the data has been checked. */
static void read_journal_page(struct job *job)
{
    struct resumption *resumption = (struct resumption *)job;
    const struct stored_file *file = resumption->file;
    if (!resumption->recovery && !file->cancelled)
        resumption->recovery = slots_recover(file->target.slots, &file->cancelled);
    resumption->failed =
        file->cancelled || !resumption->recovery || !recovery_read_page(resumption->recovery);
    if (resumption->failed && !file->cancelled)
        result_failure(file->entry.path, "resume it");
}

static void restore_blocks(struct stored_file *file, const struct recovery *recovery,
                           uint64_t symbols)
{
    const struct freshet_partition *partition = &file->entry.oti.partition;
    for (uint32_t block = 0; block < partition->blocks && !file->cancelled; block++) {
        if (recovery_has_block(recovery, block)) {
            symbols += freshet_partition_k(partition, block);
            transfer_restore_block(file->transfer, block);
            note_block(file, block, true);
        }
    }
    uint64_t percent = min64(100 * symbols / oti_symbols(&file->entry.oti), 100);
    log_file(SEVERITY_INFO, file->entry.path, "resuming with %" PRIu64 "%% from before", percent);
}

static void on_journal_page(struct job *job);

static void resume_next(struct store *store)
{
    struct stored_file *file = STAILQ_FIRST(&store->to_resume);
    store->resumption =
        (struct resumption){.job = {.run = read_journal_page, .done = on_journal_page}, file};
    if (file)
        worker_submit(store->resume_thread, &store->resumption.job);
}

/* After a failure the transfer just has less to start from. */
static void on_journal_page(struct job *job)
{
    struct resumption *resumption = (struct resumption *)job;
    struct stored_file *file = resumption->file;
    if (!resumption->failed && !file->cancelled) {
        struct placement placement;
        for (; recovery_next_symbol(resumption->recovery, &placement); resumption->symbols++)
            if (!file->cancelled)
                transfer_restore_symbol(file->transfer, &placement);
        if (recovery_has_more_pages(resumption->recovery)) {
            worker_submit(file->store->resume_thread, job);
            return;
        }
        restore_blocks(file, resumption->recovery, resumption->symbols);
    }
    recovery_free(resumption->recovery);
    STAILQ_REMOVE_HEAD(&file->store->to_resume, resumption_link);
    resume_next(file->store);
    file->resuming = false;
    if (!file->cancelled)
        transfer_opened(file->transfer);
    drop_reference(file);
}

/* The transfer is told what an earlier process has left, and then that the file is open. */
static void begin_receiving(struct stored_file *file)
{
    file->opens_after_comparison = false;
    if (!file->has_abandoned_work) {
        transfer_opened(file->transfer);
        return;
    }
    file->resuming = true;
    file->references++;
    STAILQ_INSERT_TAIL(&file->store->to_resume, file, resumption_link);
    if (!file->store->resumption.file)
        resume_next(file->store);
}

/* Finding the file in place */

static void receive_after_all(struct stored_file *file)
{
    if (file->opens_after_comparison && !file->cancelled)
        begin_receiving(file);
    drop_reference(file);
}

static void on_finding_judged(void *context, const struct publication *found);

/* The publisher has the last word on what is found: it syncs a file that is in place, and sees to
 * its attributes and its serial. */
static void submit_finding(struct stored_file *file, struct publication found)
{
    found.entry = newest_entry(file);
    if (file->cancelled ||
        !publisher_submit(file->store->publisher, &found, on_finding_judged, file))
        receive_after_all(file);
}

static void on_finding_judged(void *context, const struct publication *found)
{
    struct stored_file *file = context;
    struct entry newest = newest_entry(file);
    if (entry_has_newer_attributes(&newest, &found->entry) ||
        newest.version != found->entry.version) {
        submit_finding(file, *found);
    } else if (found->result.outcome == OUTCOME_FAILED) {
        receive_after_all(file);
    } else {
        file->was_found = true;
        end_as_published(file, found);
        drop_reference(file);
    }
}

static void on_compared(void *context, const struct publication *found)
{
    struct stored_file *file = context;
    file->was_compared = found->finding != FOUND_NOTHING;
    file->existing.status = found->found_status;
    bool may_not_replace = file->existing.stays || file->existing.has_receipt ||
                           file->newest.serial < file->existing.ledger_serial;
    if (found->finding == FOUND_SAME ||
        (found->finding == FOUND_OTHER && may_not_replace && !file->finishing))
        submit_finding(file, *found);
    else if (file->existing.has_receipt && !file->finishing)
        submit_finding(file, (struct publication){.finding = FOUND_RECEIPT});
    else
        receive_after_all(file);
}

/* The file ends without its content, if the publisher agrees. */
static void decide_at_once(struct stored_file *file, enum finding finding)
{
    file->references++;
    submit_finding(file,
                   (struct publication){.finding = finding, .found_status = file->existing.status});
}

static void compare_with_existing(struct stored_file *file)
{
    struct comparison_config config = {
        .worker = file->store->hash_threads[file->entry.priority],
        .destination = file->store->destination,
        .cancel = &file->cancelled,
        .needless = &file->finishing,
        .done = on_compared,
        .context = file,
    };
    file->references++;
    if (file->cancelled || !comparison_start(&config, newest_entry(file)))
        receive_after_all(file);
}

/* Opening */

/* Without an encoding, Content-Length is the transfer length (RFC 6726, section 3.4.2). */
static struct result check_sizes(const struct stored_file *file)
{
    const struct store *store = file->store;
    const struct entry *entry = &file->entry;
    uint64_t size = entry->transfer_length;
    bool is_encoded = entry->encoding != ENCODING_NONE;
    if (!is_encoded && entry->length != size)
        return result_refusal(CAUSE_BAD_ENTRY, entry->path,
                              "its length and its transfer length differ");
    if (is_encoded && entry->length != LENGTH_UNKNOWN) {
        if (entry->length > size && entry->length - size > store->limits.growth)
            return result_refusal(CAUSE_LIMIT, entry->path,
                                  "it grows by more than max-decompressed");
        size += entry->length;
    }
    if (size > store->max_staging)
        return result_refusal(CAUSE_LIMIT, entry->path,
                              "it takes %" PRIu64 " bytes, more than max-staging", size);

    /* The first block is among the largest (RFC 5052, section 9.1). */
    uint64_t block_size =
        entry->transfer_length > 0 ? coder_memory(slots_block(file->target.slots, 0)) : 0;
    if (block_size > store->max_block_size)
        return result_refusal(CAUSE_LIMIT, entry->path,
                              "its blocks of %" PRIu64 " bytes are larger than half of max-memory",
                              block_size);
    return RESULT_OK;
}

static bool is_sure_to_be_kept(const struct stored_file *file)
{
    return file->existing.stays && file->existing.differs;
}

/* On the disk thread: whether the file is wanted, and whether any of it is here already. */
static struct result admit(struct stored_file *file)
{
    const struct store *store = file->store;
    const struct entry *entry = &file->entry;
    struct result result = destination_check_name(store->destination, entry, &store->limits.path);
    if (!is_ok(result) || !entry_has_content(entry) || file->cancelled)
        return result;
    result = check_sizes(file);
    if (is_ok(result))
        result = destination_follow(store->destination, entry->path);
    if (is_ok(result))
        result = destination_quick_check(store->destination, entry, &file->existing);
    file->has_abandoned_work = is_ok(result) && slots_resume(file->target.slots);
    if (!is_ok(result) || file->has_abandoned_work || file->existing.same_size ||
        file->existing.is_taken || is_sure_to_be_kept(file))
        return result;

    /* A file that cannot fit is not asked for. */
    return staging_check_disk(store->staging, entry->path, entry->transfer_length);
}

/* A large file that is very likely in place or kept is not received while that is checked. Any
 * other would lose its first packets to the wait. */
static void on_admitted(struct stored_file *file)
{
    const struct entry *entry = &file->entry;
    if (file->existing.is_taken || is_sure_to_be_kept(file)) {
        file->opens_after_comparison = true;
        decide_at_once(file, file->existing.is_taken ? FOUND_RECEIPT : FOUND_OTHER);
        return;
    }
    bool compares =
        file->existing.same_size && checksum_is_given(entry) && entry->digest != DIGEST_FOLLOWS;
    file->opens_after_comparison = compares && (file->existing.same_time || file->existing.stays) &&
                                   entry->transfer_length > SMALL_FILE_SIZE;
    if (!file->opens_after_comparison)
        begin_receiving(file);
    if (compares)
        compare_with_existing(file);
}

/* Tasks */

/* On the disk thread. Only now can a receipt be found. */
static struct result take_digest(const struct stored_file *file, struct disk_task *task)
{
    struct result result = slots_note_digest(file->target.slots, task->newest.sha256);
    if (is_ok(result) && task->newest.version)
        result = destination_quick_check(file->store->destination, &task->newest, &task->existing);
    return result;
}

/* On the disk thread. */
static struct result perform_task(struct disk_request *request)
{
    struct disk_task *task = (struct disk_task *)request;
    struct stored_file *file = (struct stored_file *)request->target;
    struct coder *coder = file->store->coder;
    struct slots *slots = file->target.slots;
    switch (task->operation) {
    case TASK_OPEN:
        return admit(file);
    case TASK_SET_DIGEST:
        return take_digest(file, task);
    case TASK_COMPLETE:
        return coder_complete(coder, slots_block(slots, task->block));
    case TASK_DECODE:
        return file->cancelled ? RESULT_OK
                               : coder_decode(coder, slots_block(slots, task->block), task->symbols,
                                              task->count, &task->lacking);
    case TASK_AUDIT:
        return file->cancelled ? RESULT_OK
                               : coder_audit(coder, slots_block(slots, task->block), task->esi,
                                             task->bytes, &task->agrees);
    case TASK_DISCARD:
        return slots_note_block(slots, task->block, NULL);
    case TASK_FINISH:
        slots_suspend(slots);
    }
    return RESULT_OK;
}

static void answer_task(struct stored_file *file, const struct disk_task *task)
{
    switch (task->operation) {
    case TASK_OPEN:
        on_admitted(file);
        break;
    case TASK_SET_DIGEST:
        file->existing.has_receipt = task->existing.has_receipt;
        if (task->existing.is_taken && !is_past_receiving(file))
            decide_at_once(file, FOUND_RECEIPT);
        else if (file->existing.same_size && !is_past_receiving(file))
            compare_with_existing(file);
        break;
    case TASK_COMPLETE:
    case TASK_DISCARD:
        note_block(file, task->block, task->operation == TASK_COMPLETE);
        break;
    case TASK_DECODE:
        if (task->lacking == 0)
            note_block(file, task->block, true);
        if (!file->cancelled)
            transfer_decoded(file->transfer, task->block, task->lacking);
        break;
    case TASK_AUDIT:
        transfer_audited(file->transfer, task->block, task->agrees);
        break;
    case TASK_FINISH:
        if (make_verifier(file)) {
            file->references++;
            verifier_finish(file->verifier, newest_entry(file));
        }
    }
}

static void on_task_done(struct disk_request *request)
{
    struct disk_task *task = (struct disk_task *)request;
    struct stored_file *file = (struct stored_file *)request->target;
    file->store->audits -= task->operation == TASK_AUDIT;
    if (!file->cancelled)
        answer_task(file, task);
    free(task->symbols);
    free(task);
    drop_reference(file);
}

static struct result fail_for_memory(struct disk_request *request)
{
    errno = ENOMEM;
    return result_failure(((struct stored_file *)request->target)->entry.path, "go on");
}

static void on_failed_for_memory(struct disk_request *request)
{
    drop_reference((struct stored_file *)request->target);
}

/* The caller fills in the rest before the loop goes on. Without memory it returns NULL, and the
 * file fails by way of the queue, since no answer may come from inside a request. */
static struct disk_task *submit_task(struct store *store, struct stored_file *file,
                                     enum disk_operation operation, uint32_t block, size_t bytes)
{
    assert(file->stage == FILE_OPEN);
    struct disk_task *task = calloc(1, sizeof *task + bytes);
    if (task) {
        task->request = (struct disk_request){&file->target, perform_task, .done = on_task_done};
        task->operation = operation;
        task->block = block;
    } else if (!file->out_of_memory.target) {
        file->out_of_memory =
            (struct disk_request){&file->target, fail_for_memory, .done = on_failed_for_memory};
    } else {
        return NULL;
    }
    file->references++;
    write_queue_request(store->queue, task ? &task->request : &file->out_of_memory);
    return task;
}

/* The functions of struct storage */

static void set_attributes(void *context, void *handle, const struct entry *entry)
{
    (void)context;
    struct stored_file *file = handle;
    file->newest.attributes = entry->attributes;
    file->newest.serial = entry->serial;
    file->newest.version = entry->version;
}

/* An idle store does its housekeeping seldom, so that the process can rest. */
static void stay_awake(struct store *store)
{
    if (store->rounds_until_rest == 0)
        clock_wake_at(store->housekeeping_timer, clock_now() + HOUSEKEEPING_INTERVAL);
    store->rounds_until_rest = ROUNDS_BEFORE_REST;
}

static void *open_file(void *context, struct transfer *transfer, const struct entry *entry,
                       const struct freshet_code *code)
{
    struct store *store = context;
    size_t overhead = sizeof(struct stored_file) + strlen(entry->path) + verifier_memory(entry) +
                      (entry->target ? strlen(entry->target) : 0);

    /* The chunks of a stream share their tag, so it does not tell them apart. */
    bool resumable = (entry->digest != DIGEST_NONE || entry->tag != 0) &&
                     !entry_is_sequential(entry) && !destination_is_output(store->destination);
    struct stored_file *file = calloc(1, sizeof *file);
    if (file && entry_copy(&file->entry, entry))
        file->target.slots = slots_new(store->pool, &file->entry, code, resumable, overhead);
    if (!file || !file->target.slots) {
        log_file(SEVERITY_WARNING, entry->path, "no room now: open files would pass max-memory");
        if (file)
            entry_clear(&file->entry);
        free(file);
        return NULL;
    }
    if (entry->encoding == ENCODING_NONE && entry->length == LENGTH_UNKNOWN)
        file->entry.length = entry->transfer_length;
    set_attributes(store, file, entry);
    file->newest.digest = entry->digest;
    memcpy(file->newest.sha256, entry->sha256, SHA256_SIZE);
    file->target.symbol_size = entry->oti.partition.symbol_size;
    file->target.failed = on_write_failed;
    file->store = store;
    file->transfer = transfer;
    file->cancelled = store->stopped;
    LIST_INSERT_HEAD(&store->files, file, link);
    stay_awake(store);
    submit_task(store, file, TASK_OPEN, 0, 0);
    return file;
}

static void set_digest(void *context, void *handle, const uint8_t sha256[SHA256_SIZE])
{
    struct stored_file *file = handle;
    if (file->newest.digest != DIGEST_FOLLOWS)
        return;
    file->newest.digest = DIGEST_KNOWN;
    memcpy(file->newest.sha256, sha256, SHA256_SIZE);
    struct disk_task *task = submit_task(context, file, TASK_SET_DIGEST, 0, 0);
    if (task)
        task->newest = newest_entry(file);
}

static bool write_symbol(void *context, void *handle, const struct placement *placement,
                         struct span symbol)
{
    const struct store *store = context;
    struct stored_file *file = handle;
    return is_past_receiving(file) ||
           write_queue_symbol(store->queue, &file->target, placement, symbol);
}

static void complete(void *context, void *handle, uint32_t block)
{
    submit_task(context, handle, TASK_COMPLETE, block, 0);
}

static void decode(void *context, void *handle, struct placement *symbols, size_t count)
{
    struct disk_task *task = submit_task(context, handle, TASK_DECODE, symbols[0].block, 0);
    if (!task) {
        free(symbols);
        return;
    }
    task->symbols = symbols;
    task->count = count;
}

static bool audit(void *context, void *handle, uint32_t block, uint32_t esi, struct span symbol)
{
    struct store *store = context;
    struct stored_file *file = handle;
    size_t size = file->target.symbol_size;
    bool has_room = store->audits < MAX_AUDITS && !is_past_receiving(file);
    struct disk_task *task = has_room ? submit_task(store, file, TASK_AUDIT, block, size) : NULL;
    if (!task)
        return false;
    store->audits++;
    task->esi = esi;
    memcpy(task->bytes, symbol.data, min64(symbol.size, size));
    return true;
}

static void discard(void *context, void *handle, uint32_t block)
{
    submit_task(context, handle, TASK_DISCARD, block, 0);
}

/* A file that was postponed may be verified already, or still on its way there. */
static void finish(void *context, void *handle)
{
    struct store *store = context;
    struct stored_file *file = handle;
    assert((file->is_postponed || !is_past_receiving(file)) && !file->line && !file->resuming);
    file->is_postponed = false;
    if (file->entry.ordered)
        change_line(file, &lane_of(file)->verifying);
    if (is_past_receiving(file)) {
        event_active(store->changed_event, EV_TIMEOUT, 0);
        return;
    }
    file->finishing = true;
    submit_task(store, file, TASK_FINISH, 0, 0);
}

static void close_file(void *context, void *handle, bool keep)
{
    struct store *store = context;
    struct stored_file *file = handle;
    assert(file->stage == FILE_OPEN);
    if (file->line)
        event_active(store->changed_event, EV_TIMEOUT, 0);
    change_line(file, NULL);
    file->cancelled = file->ended = true;
    file->stage = FILE_CLOSED;
    file->keep = keep && !file->spoilt;
    release_if_due(file);
}

static void abandon_stream(void *context, uint64_t tag)
{
    struct store *store = context;
    if (!store->stopped)
        publisher_abandon_stream(store->publisher, tag);
}

struct storage store_storage(struct store *store)
{
    return (struct storage){
        .context = store,
        .open = open_file,
        .set_digest = set_digest,
        .set_attributes = set_attributes,
        .write = write_symbol,
        .complete = complete,
        .decode = decode,
        .audit = audit,
        .discard = discard,
        .finish = finish,
        .close = close_file,
        .abandon_stream = abandon_stream,
    };
}

/* Housekeeping */

/* On the disk thread. */
static void keep_house(struct job *job)
{
    struct store *store = (struct store *)job;
    if (store->reclaim_due)
        staging_reclaim(store->staging);
    coder_trim(store->coder);
}

static void on_house_kept(struct job *job)
{
    struct store *store = (struct store *)job;
    store->housekeeping_busy = false;
    if (store->reclaim_due)
        event_active(store->changed_event, EV_TIMEOUT, 0);
}

static void on_housekeeping_timer(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct store *store = context;
    uint64_t now = clock_now();
    if (!LIST_EMPTY(&store->files) || store_awaits_hook(store))
        store->rounds_until_rest = ROUNDS_BEFORE_REST;
    else if (store->rounds_until_rest > 0)
        store->rounds_until_rest--;
    bool rests = store->rounds_until_rest == 0 && store->keep_unfinished / 4 >= RESTING_INTERVAL;
    clock_wake_at(store->housekeeping_timer,
                  now + (rests ? RESTING_INTERVAL : HOUSEKEEPING_INTERVAL));

    write_queue_trim(store->queue);
    publisher_keep_house(store->publisher, store->keep_unfinished);
    if (store->housekeeping_busy)
        return;
    store->reclaim_due = now >= store->next_reclaim;
    if (store->reclaim_due)
        store->next_reclaim = now + min64(store->keep_unfinished / 4, MAX_RECLAIM_INTERVAL);
    store->housekeeping_busy = true;
    worker_submit(store->disk_thread, &store->housekeeping);
}

/* Starting and stopping */

static void on_changed(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct store *store = context;
    if (store->stopped)
        return;
    advance(&store->lanes[0]);
    advance(&store->lanes[1]);
    store->changed(store->context);
}

static bool start_parts(struct store *store, struct event_base *base,
                        const struct settings *settings)
{
    uint64_t quarter = settings->max_memory / 4;
    store->staging = destination_staging(store->destination);
    store->pool = slot_pool_new(store->staging, quarter);
    store->coder = coder_new();
    store->housekeeping_timer = evtimer_new(base, on_housekeeping_timer, store);
    store->changed_event = evtimer_new(base, on_changed, store);
    store->disk_thread = worker_new(base, "disk");
    for (size_t i = 0; i < 2; i++) {
        store->hash_threads[i] = worker_new(base, "hash");
        TAILQ_INIT(&store->lanes[i].publishing);
        TAILQ_INIT(&store->lanes[i].verifying);
    }
    store->resume_thread = worker_new(base, "resume");
    store->publisher = publisher_new(base, store->destination, &store->limits, &store->stopped);
    store->queue = write_queue_new(base, store->disk_thread, quarter, store->changed_event);
    if (store->pool && store->coder && store->housekeeping_timer && store->changed_event &&
        store->disk_thread && store->hash_threads[0] && store->hash_threads[1] &&
        store->resume_thread && store->publisher && store->queue)
        return true;
    result_failure(settings->directory, "start the threads that write to it");
    return false;
}

struct store *store_new(struct event_base *base, const struct settings *settings,
                        void (*changed)(void *context), void *context)
{
    struct store *store = malloc(sizeof *store);
    if (!store) {
        result_failure(settings->directory, "start");
        return NULL;
    }
    *store = (struct store){
        .housekeeping = {.run = keep_house, .done = on_house_kept},
        .limits.path = {settings->max_path_length, settings->max_path_depth},
        .limits.file_size = settings->max_file_size,
        .limits.growth = settings->max_decompressed,
        .max_staging = settings->max_staging,
        .max_block_size = settings->max_memory / 2,
        .keep_unfinished = settings->keep_unfinished,
        .destination = destination_open(settings),
        .to_resume = STAILQ_HEAD_INITIALIZER(store->to_resume),
        .changed = changed,
        .context = context,
    };
    if (!store->destination || !start_parts(store, base, settings)) {
        store_free(store);
        return NULL;
    }
    on_housekeeping_timer(-1, EV_TIMEOUT, store);
    return store;
}

double store_backlog(const struct store *store)
{
    return write_queue_backlog(store->queue);
}

bool store_awaits_hook(const struct store *store)
{
    return destination_awaits_hook(store->destination);
}

uint64_t store_waiting_hooks(const struct store *store)
{
    return destination_waiting_hooks(store->destination);
}

uint64_t store_failed_hooks(const struct store *store)
{
    return destination_failed_hooks(store->destination);
}

void store_reload(struct store *store, const struct settings *settings)
{
    destination_reload(store->destination, settings);
}

/* Work only moves forward through the threads, except that each may queue a file's release, and an
 * answer may bring new requests. */
void store_stop(struct store *store)
{
    store->stopped = true;
    struct stored_file *file;
    LIST_FOREACH (file, &store->files, link)
        file->cancelled = true;
    if (store->destination)
        destination_stop(store->destination);
    for (bool busy = !LIST_EMPTY(&store->files); busy;) {
        busy = write_queue_drain(store->queue);
        worker_drain(store->resume_thread);
        worker_drain(store->hash_threads[0]);
        worker_drain(store->hash_threads[1]);
        busy |= publisher_drain(store->publisher);
        busy |= write_queue_drain(store->queue);
    }
}

void store_free(struct store *store)
{
    if (!store)
        return;
    store_stop(store);
    assert(LIST_EMPTY(&store->files) && store->audits == 0);
    publisher_free(store->publisher);
    worker_free(store->resume_thread);
    worker_free(store->hash_threads[0]);
    worker_free(store->hash_threads[1]);
    worker_free(store->disk_thread);
    write_queue_free(store->queue);
    coder_free(store->coder);
    slot_pool_free(store->pool);
    destination_close(store->destination);
    event_free_if_any(store->housekeeping_timer);
    event_free_if_any(store->changed_event);
    free(store);
}
