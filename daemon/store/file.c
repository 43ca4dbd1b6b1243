#include "daemon/store/file.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "proto/base.h"

enum {
    MAX_AUDITS = 16
};

/* A request with what it takes and gives. */
struct task {
    struct request request;
    void (*answer)(struct task *task); /* unless nobody listens */
    struct file *file;
    uint32_t block;
    uint32_t esi;
    struct placement *symbols;
    size_t count;
    uint32_t lacking;
    bool agrees;
    uint8_t bytes[];
};

static struct task *task_of(struct request *request)
{
    return (struct task *)request;
}

/* Ending */

void file_end(struct file *file, enum outcome outcome)
{
    if (file->unheard)
        return;
    file->unheard = outcome != OUTCOME_CORRUPT;
    transfer_ended(file->transfer, outcome);
}

void file_lane_failed(struct lane *lane)
{
    file_end((struct file *)lane, lane->failure);
}

static struct file *closing_file(struct request *request)
{
    return (struct file *)((char *)request - offsetof(struct file, closing));
}

static enum outcome run_closing(struct request *request)
{
    struct file *file = closing_file(request);
    body_release(&file->lane.body, file->keep);
    if (file->last_request)
        verify_free(file->verifier);
    return OUTCOME_OK;
}

static void free_file(struct file *file)
{
    budget_give(&file->workshop->budget, file->charge);
    entry_clear(&file->entry);
    free(file);
}

/* The body is let go as soon as no other thread needs it, so that an open() that follows at once
 * can resume it. The rest waits for the last job. */
static void settle(struct file *file)
{
    if (!file->closed || file->release == BODY_RELEASING)
        return;
    if (file->pending > 0 && (file->release == BODY_RELEASED || file->resuming || file->finishing))
        return;
    file->release = BODY_RELEASING;
    file->last_request = file->pending == 0;
    queue_request(file->workshop->queue, &file->closing);
}

static void closing_done(struct request *request)
{
    struct file *file = closing_file(request);
    if (file->last_request) {
        file->workshop->files--;
        free_file(file);
    } else {
        file->release = BODY_RELEASED;
        settle(file);
    }
}

void file_drop(struct file *file)
{
    file->pending--;
    settle(file);
}

/* The loop waits only in the rare case that one of this file's blocks is being decoded. */
static void close_file(void *context, void *handle, bool keep)
{
    struct workshop *workshop = context;
    struct file *file = handle;
    file->unheard = true;
    if (workshop->code_user == file) {
        pthread_mutex_lock(&workshop->code_lock);
        pthread_mutex_unlock(&workshop->code_lock);
    }
    file->closed = true;
    file->keep = keep;
    settle(file);
}

/* Tasks */

static void task_done(struct request *request)
{
    struct task *task = task_of(request);
    struct file *file = task->file;
    if (!file->unheard)
        task->answer(task);
    free(task->symbols);
    free(task);
    file_drop(file);
}

static enum outcome with_code(struct task *task, enum outcome (*work)(struct task *task))
{
    struct workshop *workshop = task->file->workshop;
    pthread_mutex_lock(&workshop->code_lock);
    workshop->code_user = task->file;
    enum outcome outcome = task->file->unheard ? OUTCOME_OK : work(task);
    workshop->code_user = NULL;
    pthread_mutex_unlock(&workshop->code_lock);
    return outcome;
}

static enum outcome run_starving(struct request *request)
{
    errno = ENOMEM;
    return io_failure(request->lane->body.entry->path, "go on");
}

static void starving_done(struct request *request)
{
    file_drop((struct file *)request->lane);
}

/* The caller fills in the task before the loop goes on. Without memory, the file fails. */
static struct task *ask(struct file *file, enum outcome (*run)(struct request *),
                        void (*answer)(struct task *), size_t bytes)
{
    struct task *task = calloc(1, sizeof *task + bytes);
    if (!task && file->starved)
        return NULL;
    if (task) {
        task->request = (struct request){.lane = &file->lane, .run = run, .done = task_done};
        task->answer = answer;
        task->file = file;
    }
    file->starved |= !task;
    file->pending++;
    queue_request(file->workshop->queue, task ? &task->request : &file->starving);
    return task;
}

/* Opening */

static enum outcome check_sizes(const struct workshop *workshop, const struct body *body)
{
    const struct entry *entry = body->entry;
    uint64_t size = entry->transfer_length;
    bool is_encoded = entry->encoding != ENCODING_NONE;
    if (!is_encoded && entry->length != size)
        return io_refusal(entry->path, "its length and its transfer length differ");
    if (is_encoded && entry->length != LENGTH_UNKNOWN) {
        if (entry->length > size && entry->length - size > workshop->limits.growth)
            return io_refusal(entry->path, "it grows by more than max-decompressed");
        size += entry->length;
    }
    if (size > workshop->destination.staging.limit)
        return io_refusal(entry->path, "it takes %" PRIu64 " bytes, more than max-staging", size);
    uint64_t demand = coder_demand(body);
    if (demand > workshop->max_block_size)
        return io_refusal(entry->path,
                          "its blocks of %" PRIu64 " bytes are larger than half of max-memory",
                          demand);
    return OUTCOME_OK;
}

static const char *name_fault(const struct workshop *workshop, const struct entry *entry)
{
    const char *fault = path_fault(entry->path, &workshop->limits.path);
    return !fault && entry->kind == ENTRY_LINK ? link_fault(entry->path, entry->target) : fault;
}

static enum outcome study_code(struct task *task)
{
    coder_study(&task->file->lane.body);
    return OUTCOME_OK;
}

static enum outcome run_open(struct request *request)
{
    struct file *file = task_of(request)->file;
    const struct workshop *workshop = file->workshop;
    const struct entry *entry = &file->entry;
    bool takes_name = !workshop->to_output && entry->kind != ENTRY_BUNDLE;
    const char *fault = takes_name ? name_fault(workshop, entry) : NULL;
    if (fault)
        return io_refusal(entry->path, "%s", fault);
    if (entry->kind == ENTRY_DIRECTORY || entry->kind == ENTRY_LINK)
        return OUTCOME_OK;

    with_code(task_of(request), study_code);
    if (file->unheard)
        return OUTCOME_OK;
    enum outcome outcome = check_sizes(workshop, &file->lane.body);
    if (outcome == OUTCOME_OK && takes_name)
        outcome = commit_foresee(&workshop->destination, entry, &file->forecast);
    file->has_past = outcome == OUTCOME_OK && body_find(&file->lane.body);
    return outcome;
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
    file->algorithm = digest_algorithm(entry);
    file->awaits_digest = entry->digest == DIGEST_FOLLOWS;
    file->came_with_digest = file->algorithm && !file->awaits_digest;
    file->closing = (struct request){.run = run_closing, .done = closing_done};
    file->starving =
        (struct request){.lane = &file->lane, .run = run_starving, .done = starving_done};

    /* The chunks of a stream share their tag, so it does not tell them apart. */
    bool has_identity = entry->digest != DIGEST_NONE || entry->tag != 0;
    body_init(&file->lane.body, &workshop->shelf, &file->entry, code,
              has_identity && entry->kind != ENTRY_CHUNK && !workshop->to_output);
    return true;
}

static void *open_file(void *context, struct transfer *transfer, const struct entry *entry,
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
        free_file(file);
        return NULL;
    }
    workshop->files++;
    ask(file, run_open, answer_open, 0);
    return file;
}

static enum outcome run_digest(struct request *request)
{
    struct file *file = task_of(request)->file;
    memcpy(file->entry.sha256, task_of(request)->bytes, SHA256_SIZE);
    file->entry.digest = DIGEST_KNOWN;
    return body_note_digest(&file->lane.body);
}

static void answer_digest(struct task *task)
{
    if (task->file->forecast.may_be_twin && !task->file->finishing)
        twin_compare(task->file);
}

static void set_digest(void *context, void *handle, const uint8_t sha256[SHA256_SIZE])
{
    (void)context;
    struct file *file = handle;
    struct task *task =
        file->awaits_digest ? ask(file, run_digest, answer_digest, SHA256_SIZE) : NULL;
    if (task)
        memcpy(task->bytes, sha256, SHA256_SIZE);
    file->awaits_digest = false;
}

/* Blocks */

static bool write_symbol(void *context, void *handle, const struct placement *place,
                         struct span symbol)
{
    const struct workshop *workshop = context;
    struct file *file = handle;
    return file->finishing || queue_symbol(workshop->queue, &file->lane, place, symbol);
}

static enum outcome run_complete(struct request *request)
{
    struct task *task = task_of(request);
    return coder_complete(&task->file->workshop->coder, &request->lane->body, task->block);
}

static void answer_complete(struct task *task)
{
    verify_note_block(task->file, task->block, true);
}

static void complete(void *context, void *handle, uint32_t block)
{
    (void)context;
    struct task *task = ask(handle, run_complete, answer_complete, 0);
    if (task)
        task->block = block;
}

static enum outcome decode_block(struct task *task)
{
    return coder_decode(&task->file->workshop->coder, &task->file->lane.body, task->symbols,
                        task->count, &task->lacking);
}

static enum outcome run_decode(struct request *request)
{
    return with_code(task_of(request), decode_block);
}

static void answer_decode(struct task *task)
{
    if (task->lacking == 0)
        verify_note_block(task->file, task->block, true);
    if (!task->file->unheard)
        transfer_decoded(task->file->transfer, task->block, task->lacking);
}

static void decode(void *context, void *handle, struct placement *symbols, size_t count)
{
    (void)context;
    struct task *task = ask(handle, run_decode, answer_decode, 0);
    if (!task) {
        free(symbols);
        return;
    }
    task->block = symbols[0].block;
    task->symbols = symbols;
    task->count = count;
}

static enum outcome audit_block(struct task *task)
{
    return coder_audit(&task->file->workshop->coder, &task->file->lane.body, task->block, task->esi,
                       task->bytes, &task->agrees);
}

static enum outcome run_audit(struct request *request)
{
    return with_code(task_of(request), audit_block);
}

static void answer_audit(struct task *task)
{
    transfer_audited(task->file->transfer, task->block, task->agrees);
}

static void audit_done(struct request *request)
{
    task_of(request)->file->workshop->audits--;
    task_done(request);
}

static bool audit(void *context, void *handle, uint32_t block, uint32_t esi, struct span symbol)
{
    struct workshop *workshop = context;
    struct file *file = handle;
    size_t size = file->entry.oti.partition.symbol_size;
    bool has_room = workshop->audits < MAX_AUDITS && !file->finishing;
    struct task *task = has_room ? ask(file, run_audit, answer_audit, size) : NULL;
    if (!task)
        return false;
    workshop->audits++;
    task->request.done = audit_done;
    task->block = block;
    task->esi = esi;
    memcpy(task->bytes, symbol.data, min64(symbol.size, size));
    return true;
}

static enum outcome run_discard(struct request *request)
{
    return body_note_discard(&request->lane->body, task_of(request)->block);
}

static void answer_discard(struct task *task)
{
    verify_note_block(task->file, task->block, false);
}

static void discard(void *context, void *handle, uint32_t block)
{
    (void)context;
    struct task *task = ask(handle, run_discard, answer_discard, 0);
    if (task)
        task->block = block;
}

static enum outcome run_finish(struct request *request)
{
    body_rest(&request->lane->body);
    return OUTCOME_OK;
}

static void answer_finish(struct task *task)
{
    verify_and_publish(task->file);
}

static void finish(void *context, void *handle)
{
    (void)context;
    struct file *file = handle;
    file->finishing = true;
    ask(file, run_finish, answer_finish, 0);
}

struct storage file_storage(struct workshop *workshop)
{
    return (struct storage){
        .context = workshop,
        .open = open_file,
        .set_digest = set_digest,
        .write = write_symbol,
        .complete = complete,
        .decode = decode,
        .audit = audit,
        .discard = discard,
        .finish = finish,
        .close = close_file,
    };
}
