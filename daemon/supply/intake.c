#include "daemon/supply/intake.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/supply/bundle.h"
#include "daemon/supply/chunker.h"
#include "daemon/supply/digest.h"
#include "daemon/supply/gzip.h"
#include "daemon/supply/memory.h"
#include "daemon/supply/serial.h"
#include "daemon/supply/walk.h"
#include "daemon/supply/watch.h"

/* A larger file is announced at once, and its digest follows. */
#define MAX_HASHED_FIRST (4 * MIB)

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

    struct spool *spool;
    struct digester *digester;
    struct gzipper *gzipper; /* or NULL */
    struct bundler *bundler; /* or NULL */
    bool keeps_members;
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
    if (!open_input(intake, settings)) {
        free(intake);
        return NULL;
    }
    STAILQ_INIT(&intake->found);
    intake->spool = spool;
    intake->digester = digester_new(stopping);
    intake->gzipper = settings->gzip ? gzipper_new(spool, stopping) : NULL;
    intake->bundler = settings->bundle ? bundler_new() : NULL;
    intake->keeps_members = settings->watch || settings->remove_sent || settings->move_sent;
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
    digester_free(intake->digester);
    gzipper_free(intake->gzipper);
    bundler_free(intake->bundler);
    free(intake);
}

/* Content */

static bool digest_follows(const struct intake *intake, const struct source *source)
{
    return source->file && source->entry.length > MAX_HASHED_FIRST && !intake->gzipper;
}

static int promise_digest(struct source *source)
{
    source->entry.digest = DIGEST_FOLLOWS;
    source->entry.tag = digest_tag(&source->stamp);
    int fd;
    int error = source_open(source, &fd);
    if (fd >= 0)
        close(fd);
    return error;
}

static int prepare_content(struct intake *intake, struct source *source)
{
    if (digest_follows(intake, source))
        return promise_digest(source);
    source->entry.digest = DIGEST_KNOWN;
    int error = digester_run(intake->digester, source, source->entry.sha256);
    return error || !intake->gzipper ? error : gzipper_run(intake->gzipper, source);
}

static void add_alone(struct intake *intake, struct intake_batch *batch, struct source *source)
{
    if (!source->error && entry_has_content(&source->entry))
        source->error = prepare_content(intake, source);
    STAILQ_INSERT_TAIL(&batch->sources, source, link);
}

/* Bundles */

static bool move_to_spool(struct spool *spool, struct source *bundle)
{
    if (bundle->spool)
        return true;
    if (!spool_take(spool, bundle->entry.length, &bundle->spooled))
        return false;
    bundle->spool = spool;
    return spool_write(spool, bundle->memory, bundle->entry.length, bundle->spooled.offset);
}

static void name_after_digest(struct entry *entry)
{
    struct reader digest = reader_of((struct span){entry->sha256, SHA256_SIZE});
    char name[32];
    snprintf(name, sizeof name, "bundle-%016" PRIx64 ".tar", read_uint(&digest, 8));
    free(entry->path);
    entry->path = must_have(strdup(name));
}

static bool prepare_bundle(struct intake *intake, struct source *bundle)
{
    bool has_several = STAILQ_NEXT(STAILQ_FIRST(&bundle->members), link) != NULL;
    if (!has_several || bundle->error || prepare_content(intake, bundle) != 0 ||
        !move_to_spool(intake->spool, bundle))
        return false;
    bundle->memory = NULL;
    name_after_digest(&bundle->entry);
    if (!intake->keeps_members)
        source_list_free(&bundle->members);
    return true;
}

/* It goes first, since it has the directories of the files that go alone. */
static void add_bundle(struct intake *intake, struct intake_batch *batch, struct source *bundle)
{
    struct source_list alone = STAILQ_HEAD_INITIALIZER(alone);
    STAILQ_CONCAT(&alone, &batch->sources);
    if (prepare_bundle(intake, bundle)) {
        STAILQ_INSERT_TAIL(&batch->sources, bundle, link);
    } else {
        for (struct source *member; (member = source_list_take(&bundle->members));) {
            member->bundle = NULL;
            add_alone(intake, batch, member);
        }
        source_free(bundle);
    }
    STAILQ_CONCAT(&batch->sources, &alone);
}

static bool goes_in_bundle(const struct intake *intake, const struct source *source)
{
    return intake->bundler && !source->error && bundler_suits(source);
}

/* Batches */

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
        if (goes_in_bundle(intake, source)) {
            if (bundler_is_full(intake->bundler))
                break;
            source_list_take(&intake->found);
            if ((source->error = bundler_add(intake->bundler, source)) != 0)
                add_alone(intake, batch, source);
            continue;
        }
        bytes += digest_follows(intake, source) ? 0 : source->entry.length;
        if (entries++ && bytes > intake->budget)
            break;
        add_alone(intake, batch, source_list_take(&intake->found));
    }
    struct source *bundle = intake->bundler ? bundler_finish(intake->bundler) : NULL;
    if (bundle)
        add_bundle(intake, batch, bundle);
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
    add_alone(intake, batch, chunk);
    batch->last = chunk->error || chunk->entry.ends_stream;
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
    struct source *source;
    STAILQ_FOREACH (source, &batch->sources, link)
        if (intake->signs)
            source->entry.serial = serial_next(&intake->serials, clock_read(CLOCK_REALTIME));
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
