#include "daemon/supply/intake.h"

#include <stdlib.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/supply/chunker.h"
#include "daemon/supply/memory.h"
#include "daemon/supply/packer.h"
#include "daemon/supply/serial.h"
#include "daemon/supply/walk.h"
#include "daemon/supply/watch.h"

/* The bytes that are read for one batch. Nothing is sent until the first is ready. */
#define FIRST_BUDGET (4 * MIB)
#define LATER_BUDGET (32 * MIB)

enum {
    BATCH_ENTRIES = 500
};

struct intake {
    /* One of these three. */
    struct walk *walk;
    struct watch *watch;
    struct chunker *chunker;
    struct source_list found;

    struct packer *packer;
    bool signs;
    struct serials serials;
    uint64_t budget;
};

void intake_batch_init(struct intake_batch *batch)
{
    *batch = (struct intake_batch){0};
    STAILQ_INIT(&batch->stale);
    STAILQ_INIT(&batch->gone);
    STAILQ_INIT(&batch->sources);
}

bool intake_reads_stream(const struct settings *settings)
{
    return settings->paths.count == 1 && strcmp(settings->paths.items[0], "-") == 0;
}

static bool open_input(struct intake *intake, const struct settings *settings)
{
    if (intake_reads_stream(settings))
        return (intake->chunker = chunker_new(STDIN_FILENO)) != NULL;
    struct roots *roots = roots_new(settings);
    if (!roots)
        return false;
    if (!settings->watch) {
        intake->walk = walk_new(roots);
        return true;
    }
    if ((intake->watch = watch_new()))
        watch_set_roots(intake->watch, roots);
    roots_free(roots);
    return intake->watch != NULL;
}

struct intake *intake_new(const struct settings *settings, struct spool *spool,
                          const atomic_bool *stopping)
{
    struct intake *intake = must_allocate(sizeof *intake);
    STAILQ_INIT(&intake->found);
    if (!open_input(intake, settings) ||
        !(intake->packer = packer_new(settings, spool, stopping))) {
        intake_free(intake);
        return NULL;
    }
    intake->signs = settings->sign != NULL;
    intake->budget = FIRST_BUDGET;
    return intake;
}

void intake_free(struct intake *intake)
{
    if (!intake)
        return;
    source_list_free(&intake->found);
    walk_free(intake->walk);
    watch_free(intake->watch);
    chunker_free(intake->chunker);
    packer_free(intake->packer);
    free(intake);
}

static void take_order(struct intake *intake, struct intake_batch *batch)
{
    if (batch->roots)
        watch_set_roots(intake->watch, batch->roots);
    roots_free(batch->roots);
    batch->roots = NULL;

    for (struct source *stale; (stale = source_list_take(&batch->stale)); source_free(stale)) {
        struct source *fresh = NULL;
        if (intake->watch)
            watch_revisit(intake->watch, stale);
        else
            fresh = source_from_spot(source_spot(stale));
        if (fresh) {
            fresh->versions = stale->versions + 1;
            STAILQ_INSERT_TAIL(&intake->found, fresh, link);
        }
    }
}

static struct source *peek(struct intake *intake)
{
    if (STAILQ_EMPTY(&intake->found)) {
        struct source *next = intake->watch ? watch_next(intake->watch) : walk_next(intake->walk);
        if (next)
            STAILQ_INSERT_TAIL(&intake->found, next, link);
    }
    return STAILQ_FIRST(&intake->found);
}

static void gather_files(struct intake *intake, struct intake_batch *batch)
{
    size_t entries = 0;
    uint64_t bytes = 0;
    for (struct source *source; entries < BATCH_ENTRIES && (source = peek(intake));) {
        bool alone = !packer_would_bundle(intake->packer, source);
        bytes += alone ? packer_cost(intake->packer, source) : 0;
        if (alone ? entries > 0 && bytes > intake->budget : packer_is_full(intake->packer))
            break;
        entries += alone;
        packer_add(intake->packer, source_list_take(&intake->found), &batch->sources);
    }
    packer_finish(intake->packer, &batch->sources);
    intake->budget = LATER_BUDGET;
}

static void gather_watched(struct intake *intake, struct intake_batch *batch)
{
    watch_refresh(intake->watch);
    gather_files(intake, batch);
    watch_take_gone(intake->watch, &batch->gone);
    batch->delay = STAILQ_EMPTY(&intake->found) ? watch_delay(intake->watch) : 0;
}

static void gather_chunk(struct intake *intake, struct intake_batch *batch)
{
    struct source *chunk = chunker_next(intake->chunker);
    packer_add(intake->packer, chunk, &batch->sources);
    batch->last = chunk->error || chunk->entry.ends_stream;
}

static void give_serials(struct intake *intake, struct source_list *sources)
{
    struct source *source;
    STAILQ_FOREACH (source, sources, link)
        source->entry.serial = serial_next(&intake->serials, clock_read(CLOCK_REALTIME));
}

void intake_run(struct intake *intake, struct intake_batch *batch)
{
    take_order(intake, batch);
    if (intake->chunker) {
        gather_chunk(intake, batch);
    } else if (intake->watch) {
        gather_watched(intake, batch);
    } else {
        gather_files(intake, batch);
        batch->last = !peek(intake);
    }
    if (intake->signs)
        give_serials(intake, &batch->sources);
}

void intake_interrupt(struct intake *intake)
{
    if (intake->chunker)
        chunker_cancel(intake->chunker);
}

bool intake_has_room(struct intake *intake)
{
    return !intake->chunker || chunker_has_room(intake->chunker);
}

void intake_release(struct intake *intake, struct source *source)
{
    if (source->entry.kind == ENTRY_CHUNK)
        chunker_release(intake->chunker, source);
    source_free(source);
}

int intake_descriptor(const struct intake *intake)
{
    return intake->watch ? watch_descriptor(intake->watch) : -1;
}
