/* Whether an announced file is wanted, and whether any of it is here already. */
#include <inttypes.h>
#include <stdlib.h>

#include "daemon/store/task.h"

static enum outcome check_sizes(const struct workshop *workshop, const struct body *body)
{
    const struct entry *entry = body->entry;
    uint64_t size = entry->transfer_length;
    bool is_encoded = entry->encoding != ENCODING_NONE;
    if (!is_encoded && entry->length != size)
        return outcome_refusal(entry->path, "its length and its transfer length differ");
    if (is_encoded && entry->length != LENGTH_UNKNOWN) {
        if (entry->length > size && entry->length - size > workshop->limits.growth)
            return outcome_refusal(entry->path, "it grows by more than max-decompressed");
        size += entry->length;
    }
    if (size > workshop->destination.staging.limit)
        return outcome_refusal(entry->path, "it takes %" PRIu64 " bytes, more than max-staging",
                               size);
    uint64_t demand = coder_demand(body);
    if (demand > workshop->max_block_size)
        return outcome_refusal(entry->path,
                               "its blocks of %" PRIu64 " bytes are larger than half of max-memory",
                               demand);
    return OUTCOME_OK;
}

static const char *name_fault(const struct workshop *workshop, const struct entry *entry)
{
    const char *fault = path_fault(entry->path, &workshop->limits.path);
    return !fault && entry->kind == ENTRY_LINK ? link_fault(entry->path, entry->target) : fault;
}

static enum outcome run_open(struct disk_request *request)
{
    struct file *file = task_of(request)->file;
    const struct workshop *workshop = file->workshop;
    const struct entry *entry = &file->entry;
    bool takes_name = !workshop->destination.is_output && entry->kind != ENTRY_BUNDLE;
    const char *fault = takes_name ? name_fault(workshop, entry) : NULL;
    if (fault)
        return outcome_refusal(entry->path, "%s", fault);
    if (!entry_has_content(entry) || file->unheard)
        return OUTCOME_OK;

    coder_identify(&file->queued.body);
    enum outcome outcome = check_sizes(workshop, &file->queued.body);
    if (outcome == OUTCOME_OK && takes_name)
        outcome = commit_foresee(&workshop->destination, entry, &file->forecast);
    file->has_past = outcome == OUTCOME_OK && body_find(&file->queued.body);
    if (outcome != OUTCOME_OK || file->has_past || file->forecast.may_be_twin)
        return outcome;

    /* A file that cannot fit is not asked for. */
    return staging_check_disk(&workshop->destination.staging, entry->path, entry->transfer_length);
}

void file_proceed(struct file *file)
{
    file->held = false;
    if (file->has_past)
        resume_start(file);
    else
        transfer_opened(file->transfer);
}

/* A large file that is very likely in place is not received while that is checked. Any other would
 * lose its first packets to the wait. */
static void answer_open(struct task *task)
{
    struct file *file = task->file;
    bool compares = file->forecast.may_be_twin && file->came_with_digest;
    file->held =
        compares && file->forecast.same_time && file->entry.transfer_length > SMALL_FILE_SIZE;
    if (!file->held)
        file_proceed(file);
    if (compares)
        twin_compare(file);
}

static bool fill(struct file *file, const struct entry *entry, const struct freshet_code *code)
{
    struct workshop *workshop = file->workshop;
    if (!entry_copy(&file->entry, entry))
        return false;
    if (entry->encoding == ENCODING_NONE && entry->length == LENGTH_UNKNOWN)
        file->entry.length = entry->transfer_length;
    entry_take_attributes(&file->details, entry);
    file->algorithm = digest_algorithm(entry);
    file->awaits_digest = entry->digest == DIGEST_FOLLOWS;
    file->came_with_digest = file->algorithm && !file->awaits_digest;

    /* The chunks of a stream share their tag, so it does not tell them apart. */
    bool has_identity = entry->digest != DIGEST_NONE || entry->tag != 0;
    body_init(&file->queued.body, &workshop->shelf, &file->entry, code,
              has_identity && entry->kind != ENTRY_CHUNK && !workshop->destination.is_output);
    return true;
}

void *file_open(void *context, struct transfer *transfer, const struct entry *entry,
                const struct freshet_code *code)
{
    struct workshop *workshop = context;
    size_t charge = sizeof(struct file) + strlen(entry->path) + verify_memory(entry) +
                    (entry->target ? strlen(entry->target) : 0);
    struct file *file = calloc(1, sizeof *file);
    if (!file || !budget_take(&workshop->budget, charge, false)) {
        log_file(SEVERITY_WARNING, entry->path, "no room now: open files would pass max-memory");
        free(file);
        return NULL;
    }
    *file = (struct file){.workshop = workshop, .transfer = transfer, .charge = charge};
    if (!fill(file, entry, code)) {
        file_free(file);
        return NULL;
    }
    LIST_INSERT_HEAD(&workshop->files, file, link);
    task_submit(file, run_open, answer_open, 0);
    return file;
}

static enum outcome run_digest(struct disk_request *request)
{
    struct file *file = task_of(request)->file;
    memcpy(file->entry.sha256, task_of(request)->bytes, SHA256_SIZE);
    file->entry.digest = DIGEST_KNOWN;
    return body_note_digest(&file->queued.body);
}

static void answer_digest(struct task *task)
{
    if (task->file->forecast.may_be_twin && !task->file->finishing)
        twin_compare(task->file);
}

void file_set_digest(void *context, void *handle, const uint8_t sha256[SHA256_SIZE])
{
    (void)context;
    struct file *file = handle;
    struct task *task =
        file->awaits_digest ? task_submit(file, run_digest, answer_digest, SHA256_SIZE) : NULL;
    if (task)
        memcpy(task->bytes, sha256, SHA256_SIZE);
    file->awaits_digest = false;
}
