/* The supply's beginning and end. */
#include <stdlib.h>
#include <xxhash.h>

#include "daemon/log.h"
#include "daemon/supply/digest.h"
#include "daemon/supply/filler.h"
#include "daemon/supply/memory.h"
#include "daemon/supply/state.h"

#define STOCK_MEMORY (32 * MIB)
#define SHORT_LINGER (500 * MILLISECOND)

static uint64_t fingerprint(const struct string_list *strings)
{
    uint64_t hash = 0;
    for (size_t i = 0; i < strings->count; i++)
        hash = XXH64(strings->items[i], strlen(strings->items[i]), hash);
    return hash;
}

static bool start_workers(struct supply *supply, struct event_base *base)
{
    static const char *const names[THREAD_COUNT] = {"intake", "hash", "fill", "tidy"};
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
    supply->puts_away = settings->remove_sent || settings->move_sent;
    supply->move_sent = settings->move_sent ? must_have(strdup(settings->move_sent)) : NULL;
    supply->state = BATCH_DUE;
    intake_batch_init(&supply->batch);
    offers_init(&supply->offers);
    STAILQ_INIT(&supply->stale);
    STAILQ_INIT(&supply->retired);
    STAILQ_INIT(&supply->sweeping);

    supply->spool = spool_new();
    supply->digester = digester_new(&supply->stopping);
    supply->filler =
        filler_new(code, stockroom_new(supply->spool, STOCK_MEMORY, supply->is_carousel));
    supply->intake = intake_new(settings, supply->spool, &supply->stopping);
    if (!supply->intake || !start_workers(supply, base)) {
        supply_free(supply);
        return NULL;
    }
    supply_prepare_batches(supply, base);
    return supply;
}

uint64_t supply_linger(const struct settings *settings)
{
    if (intake_reads_stream(settings) || settings->remove_sent || settings->move_sent)
        return SHORT_LINGER;
    return settings->watch ? settings->timeout : NEVER;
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

static void drain(struct supply *supply)
{
    do
        for (size_t i = 0; i < THREAD_COUNT && supply->workers[i]; i++)
            worker_drain(supply->workers[i]);
    while (supply->sweep_running);
}

void supply_stop(struct supply *supply)
{
    supply->stopping = true;
    if (supply->intake)
        intake_interrupt(supply->intake);
    if (supply->turn) {
        event_free(supply->turn);
        event_free(supply->stirring);
        supply->turn = supply->stirring = NULL;
    }
    drain(supply);
}

bool supply_free(struct supply *supply)
{
    if (!supply)
        return true;
    supply_stop(supply);
    for (size_t i = 0; i < THREAD_COUNT; i++)
        worker_free(supply->workers[i]);
    for (struct source *source; (source = source_list_take(&supply->batch.sources));)
        intake_release(supply->intake, source);
    source_list_free(&supply->batch.gone);
    source_list_free(&supply->stale);
    roots_free(supply->roots);
    intake_free(supply->intake);
    filler_free(supply->filler);
    digester_free(supply->digester);
    spool_free(supply->spool);

    bool sound = !supply->failed;
    free(supply->move_sent);
    free(supply);
    return sound;
}
