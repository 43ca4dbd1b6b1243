/* Hashes the finished start of a file while the rest arrives, and publishes the file at the end. */
#include <stdlib.h>

#include "daemon/store/bitmap.h"
#include "daemon/store/file.h"
#include "proto/base.h"

#define MIN_SLICE MIB
#define MAX_SLICE (32 * MIB) /* so that a large file holds up no other for long */

struct hashing {
    struct job job;
    struct verifier *verifier;
    uint32_t attempt;
    uint64_t goal;
    enum outcome outcome;
};

struct verifier {
    struct file *file;
    struct staged source;

    /* The hashing thread's own. */
    struct digest digest;
    uint32_t digest_attempt;

    /* The event loop's own. The attempt changes when bytes that were hashed are discarded. */
    struct hashing slice;
    struct hashing last;
    struct submission submission;
    struct entry submitted_entry;
    bool slicing;
    uint32_t attempt;
    uint64_t submitted;
    uint32_t first_unfinished;
    uint8_t finished[];
};

static bool is_large(const struct entry *entry)
{
    return entry->transfer_length > MIN_SLICE;
}

size_t verify_memory(const struct entry *entry)
{
    return is_large(entry) ? sizeof(struct verifier) + bitmap_size(entry->oti.partition.blocks) : 0;
}

static struct verifier *verifier_of(struct file *file)
{
    struct workshop *workshop = file->workshop;
    if (file->verifier)
        return file->verifier;
    struct verifier *verifier = calloc(1, max64(verify_memory(&file->entry), sizeof *verifier));
    if (!verifier) {
        file_end(file, outcome_failure(file->entry.path, "verify it"));
        return NULL;
    }
    verifier->file = file;
    verifier->digest = (struct digest){
        .entry = &file->entry,
        .algorithm = file->algorithm,
        .staging = &workshop->destination.staging,
        .max_growth = workshop->limits.growth,
        .starts_writeback = file->entry.kind == ENTRY_FILE && !workshop->destination.is_output,
    };
    memcpy(verifier->source.name, file->queued.body.data.name, STAGED_NAME_SIZE);
    file->verifier = verifier;
    return verifier;
}

void verify_free(struct verifier *verifier)
{
    if (verifier)
        digest_reset(&verifier->digest);
    free(verifier);
}

static void submit(struct verifier *verifier, struct hashing *hashing, struct job job,
                   uint64_t goal)
{
    *hashing = (struct hashing){job, verifier, verifier->attempt, goal, OUTCOME_OK};
    verifier->submitted = goal;
    verifier->file->pending++;
    worker_submit(verifier->file->workshop->hasher, &hashing->job);
}

static struct digest *digest_for(const struct hashing *hashing)
{
    struct verifier *verifier = hashing->verifier;
    if (verifier->digest_attempt != hashing->attempt)
        digest_reset(&verifier->digest);
    verifier->digest_attempt = hashing->attempt;
    return &verifier->digest;
}

static void start_over(struct verifier *verifier)
{
    verifier->attempt++;
    verifier->submitted = 0;
}

/* While the file arrives */

static uint64_t block_offset(const struct entry *entry, uint32_t block)
{
    const struct freshet_partition *partition = &entry->oti.partition;
    return min64(freshet_partition_first_symbol(partition, block) * partition->symbol_size,
                 entry->transfer_length);
}

static void run_slice(struct job *job)
{
    struct hashing *hashing = (struct hashing *)job;
    struct digest *digest = digest_for(hashing);
    digest_read(digest, &hashing->verifier->source, hashing->goal,
                &hashing->verifier->file->unheard);
    hashing->outcome = digest->outcome;
}

static void slice_done(struct job *job);

static void hash_ahead(struct verifier *verifier)
{
    const struct file *file = verifier->file;
    uint64_t ready = block_offset(&file->entry, verifier->first_unfinished);
    if (verifier->slicing || file->finishing || file->unheard ||
        ready < verifier->submitted + MIN_SLICE)
        return;
    verifier->slicing = true;
    submit(verifier, &verifier->slice, (struct job){.run = run_slice, .done = slice_done},
           min64(ready, verifier->submitted + MAX_SLICE));
}

static void slice_done(struct job *job)
{
    struct hashing *hashing = (struct hashing *)job;
    struct file *file = hashing->verifier->file;
    hashing->verifier->slicing = false;
    if (hashing->outcome != OUTCOME_OK) {
        file_end(file, hashing->outcome);
        file->workshop->progressed(file->workshop->context);
    }
    hash_ahead(hashing->verifier);
    file_drop(file);
}

void verify_note_block(struct file *file, uint32_t block, bool finished)
{
    struct verifier *verifier = is_large(&file->entry) ? verifier_of(file) : NULL;
    if (!verifier)
        return;
    bitmap_put(verifier->finished, block, finished);
    if (!finished && block_offset(&file->entry, block) < verifier->submitted)
        start_over(verifier);
    if (!finished && block < verifier->first_unfinished)
        verifier->first_unfinished = block;
    while (bitmap_has(verifier->finished, verifier->first_unfinished))
        verifier->first_unfinished++;
    hash_ahead(verifier);
}

/* At the end */

static void run_last(struct job *job)
{
    struct hashing *hashing = (struct hashing *)job;
    struct file *file = hashing->verifier->file;
    const struct body *body = &file->queued.body;
    if (!entry_has_content(&file->entry))
        return;
    struct digest *digest = digest_for(hashing);
    if (body->data.name[0] || (!body->memory && hashing->goal > 0))
        digest_read(digest, &body->data, hashing->goal, &file->unheard);
    else
        digest_take(digest, body->memory);
    hashing->outcome = digest_conclude(digest);
}

static void conclude(struct file *file, enum outcome outcome)
{
    file->finishing = false;
    start_over(file->verifier);
    file_end(file, outcome);
    file_drop(file);
}

static void published(struct submission *submission)
{
    conclude(submission->context, submission->delivery.outcome);
}

static void last_done(struct job *job)
{
    struct hashing *hashing = (struct hashing *)job;
    struct verifier *verifier = hashing->verifier;
    struct file *file = verifier->file;
    struct workshop *workshop = file->workshop;
    if (hashing->outcome != OUTCOME_OK) {
        conclude(file, hashing->outcome);
        workshop->progressed(workshop->context);
        return;
    }
    struct staged *content = &verifier->digest.content;
    if (!content->name[0])
        content = entry_has_content(&file->entry) ? &file->queued.body.data : NULL;
    verifier->submitted_entry = file_newest_entry(file);
    verifier->submission = (struct submission){
        .delivery = {.entry = &verifier->submitted_entry,
                     .size = verifier->digest.size,
                     .content = content},
        .context = file,
        .done = published,
    };
    publisher_submit(workshop->publisher, &verifier->submission);
}

void verify_and_publish(struct file *file)
{
    struct verifier *verifier = verifier_of(file);
    if (verifier)
        submit(verifier, &verifier->last, (struct job){.run = run_last, .done = last_done},
               file->entry.transfer_length);
}
