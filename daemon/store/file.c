#include "daemon/store/file.h"

#include <stdlib.h>

#include "daemon/store/task.h"
#include "proto/base.h"

enum {
    MAX_AUDITS = 16
};

static void set_attributes(void *context, void *handle, const struct entry *entry)
{
    (void)context;
    entry_take_attributes(&((struct file *)handle)->details, entry);
}

struct entry file_newest_entry(const struct file *file)
{
    struct entry entry = file->entry;
    entry_take_attributes(&entry, &file->details);
    return entry;
}

/* Ending */

void file_end(struct file *file, enum outcome outcome)
{
    if (file->unheard)
        return;
    file->unheard = outcome != OUTCOME_CORRUPT;
    transfer_ended(file->transfer, outcome);
}

void file_silence_all(struct workshop *workshop)
{
    struct file *file;
    LIST_FOREACH (file, &workshop->files, link)
        file->unheard = true;
}

void file_body_failed(struct queued_body *queued)
{
    file_end((struct file *)queued, queued->failure);
}

static struct file *closing_file(struct disk_request *request)
{
    return (struct file *)((char *)request - offsetof(struct file, closing));
}

static enum outcome run_closing(struct disk_request *request)
{
    struct file *file = closing_file(request);
    body_release(&file->queued.body, file->keep);
    if (file->last_request)
        verify_free(file->verifier);
    return OUTCOME_OK;
}

void file_free(struct file *file)
{
    budget_give(&file->workshop->budget, file->charge);
    entry_clear(&file->entry);
    free(file);
}

static void closing_done(struct disk_request *request);

/* The body is let go as soon as no other thread needs it, so that an open() that follows at once
 * can resume it. The rest waits for the last job. */
static void settle(struct file *file)
{
    if (!file->closed || file->release == BODY_RELEASING)
        return;
    if (file->pending > 0 && (file->release == BODY_RELEASED || file->resuming || file->finishing))
        return;
    file->release = BODY_RELEASING;
    file->closing = (struct disk_request){.run = run_closing, .done = closing_done};
    file->last_request = file->pending == 0;
    queue_request(file->workshop->queue, &file->closing);
}

static void closing_done(struct disk_request *request)
{
    struct file *file = closing_file(request);
    if (file->last_request) {
        LIST_REMOVE(file, link);
        file_free(file);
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

static void file_close(void *context, void *handle, bool keep)
{
    (void)context;
    struct file *file = handle;
    file->unheard = true;
    file->closed = true;
    file->keep = keep;
    settle(file);
}

/* Blocks */

static bool write_symbol(void *context, void *handle, const struct placement *place,
                         struct span symbol)
{
    const struct workshop *workshop = context;
    struct file *file = handle;
    return file->finishing || queue_symbol(workshop->queue, &file->queued, place, symbol);
}

static enum outcome run_complete(struct disk_request *request)
{
    struct task *task = task_of(request);
    return coder_complete(&task->file->workshop->coder, &request->queued->body, task->block);
}

static void answer_complete(struct task *task)
{
    verify_note_block(task->file, task->block, true);
}

static void complete(void *context, void *handle, uint32_t block)
{
    (void)context;
    struct task *task = task_submit(handle, run_complete, answer_complete, 0);
    if (task)
        task->block = block;
}

static enum outcome run_decode(struct disk_request *request)
{
    struct task *task = task_of(request);
    if (task->file->unheard)
        return OUTCOME_OK;
    return coder_decode(&task->file->workshop->coder, &request->queued->body, task->symbols,
                        task->count, &task->lacking);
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
    struct task *task = task_submit(handle, run_decode, answer_decode, 0);
    if (!task) {
        free(symbols);
        return;
    }
    task->block = symbols[0].block;
    task->symbols = symbols;
    task->count = count;
}

static enum outcome run_audit(struct disk_request *request)
{
    struct task *task = task_of(request);
    if (task->file->unheard)
        return OUTCOME_OK;
    return coder_audit(&task->file->workshop->coder, &request->queued->body, task->block, task->esi,
                       task->bytes, &task->agrees);
}

static void answer_audit(struct task *task)
{
    transfer_audited(task->file->transfer, task->block, task->agrees);
}

static void audit_done(struct disk_request *request)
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
    struct task *task = has_room ? task_submit(file, run_audit, answer_audit, size) : NULL;
    if (!task)
        return false;
    workshop->audits++;
    task->request.done = audit_done;
    task->block = block;
    task->esi = esi;
    memcpy(task->bytes, symbol.data, min64(symbol.size, size));
    return true;
}

static enum outcome run_discard(struct disk_request *request)
{
    return body_note_discard(&request->queued->body, task_of(request)->block);
}

static void answer_discard(struct task *task)
{
    verify_note_block(task->file, task->block, false);
}

static void discard(void *context, void *handle, uint32_t block)
{
    (void)context;
    struct task *task = task_submit(handle, run_discard, answer_discard, 0);
    if (task)
        task->block = block;
}

static enum outcome run_finish(struct disk_request *request)
{
    body_rest(&request->queued->body);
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
    task_submit(file, run_finish, answer_finish, 0);
}

struct storage file_storage(struct workshop *workshop)
{
    return (struct storage){
        .context = workshop,
        .open = file_open,
        .set_digest = file_set_digest,
        .set_attributes = set_attributes,
        .write = write_symbol,
        .complete = complete,
        .decode = decode,
        .audit = audit,
        .discard = discard,
        .finish = finish,
        .close = file_close,
    };
}
