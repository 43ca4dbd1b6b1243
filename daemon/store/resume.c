/* Replays a journal on a thread of its own, and hands what it finds to the transfer in pieces. */
#include <inttypes.h>
#include <stdlib.h>

#include "daemon/store/file.h"
#include "daemon/store/replay.h"
#include "proto/base.h"

struct resumption {
    struct job job;
    STAILQ_ENTRY(resumption) link;
    struct file *file;
    struct replay *replay;
    bool failed;
    uint64_t symbols;
    struct record *runs;
    size_t count;
};

static bool begin(struct resumption *resumption)
{
    const struct file *file = resumption->file;
    resumption->runs = calloc(REPLAY_RECORDS, sizeof *resumption->runs);
    resumption->replay = resumption->runs ? replay_new(&file->queued.body) : NULL;
    return resumption->replay && replay_verify(resumption->replay, &file->unheard);
}

static void run_piece(struct job *job)
{
    struct resumption *resumption = (struct resumption *)job;
    const struct file *file = resumption->file;
    resumption->failed = file->unheard || (!resumption->replay && !begin(resumption)) ||
                         !replay_next(resumption->replay, resumption->runs, &resumption->count);
    if (resumption->failed && !file->unheard)
        outcome_failure(file->entry.path, "resume it");
}

static void restore_runs(struct resumption *resumption)
{
    const struct file *file = resumption->file;
    for (size_t i = 0; i < resumption->count; i++) {
        struct placement place = resumption->runs[i].first;
        for (uint32_t left = resumption->runs[i].count; left > 0 && !file->unheard; left--) {
            transfer_restore_symbol(file->transfer, &place);
            place.slot++;
            place.esi++;
        }
        resumption->symbols += resumption->runs[i].count;
    }
}

static void restore_blocks(struct resumption *resumption)
{
    struct file *file = resumption->file;
    const struct freshet_partition *partition = &file->entry.oti.partition;
    for (uint32_t block = 0; block < partition->blocks && !file->unheard; block++) {
        if (replay_has_block(resumption->replay, block)) {
            resumption->symbols += freshet_partition_k(partition, block);
            transfer_restore_block(file->transfer, block);
            verify_note_block(file, block, true);
        }
    }
    uint64_t percent = min64(100 * resumption->symbols / oti_symbols(&file->entry.oti), 100);
    log_file(SEVERITY_INFO, file->entry.path, "resuming with %" PRIu64 "%% from before", percent);
}

/* After a failure the transfer just has less to start from. */
static void piece_done(struct job *job)
{
    struct resumption *resumption = (struct resumption *)job;
    struct file *file = resumption->file;
    struct workshop *workshop = file->workshop;
    if (!resumption->failed && !file->unheard) {
        restore_runs(resumption);
        if (replay_has_more(resumption->replay)) {
            worker_submit(workshop->resumer, job);
            return;
        }
        restore_blocks(resumption);
    }
    STAILQ_REMOVE_HEAD(&workshop->resumptions, link);
    if (!STAILQ_EMPTY(&workshop->resumptions))
        worker_submit(workshop->resumer, &STAILQ_FIRST(&workshop->resumptions)->job);
    replay_free(resumption->replay);
    free(resumption->runs);
    free(resumption);
    file->resuming = false;
    if (!file->unheard)
        transfer_opened(file->transfer);
    file_drop(file);
    workshop->progressed(workshop->context);
}

/* Files take turns, so that only one replay holds memory and descriptors. */
void resume_start(struct file *file)
{
    struct workshop *workshop = file->workshop;
    struct resumption *resumption = malloc(sizeof *resumption);
    if (!resumption) {
        transfer_opened(file->transfer);
        return;
    }
    *resumption = (struct resumption){.job = {.run = run_piece, .done = piece_done}, .file = file};
    file->resuming = true;
    file->pending++;
    if (STAILQ_EMPTY(&workshop->resumptions))
        worker_submit(workshop->resumer, &resumption->job);
    STAILQ_INSERT_TAIL(&workshop->resumptions, resumption, link);
}
