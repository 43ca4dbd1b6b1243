/* What the workers do for a source while the sender has it, and afterwards. */
#include <stdlib.h>

#include "daemon/supply/digest.h"
#include "daemon/supply/filler.h"
#include "daemon/supply/memory.h"
#include "daemon/supply/sent.h"
#include "daemon/supply/state.h"

struct hash_job {
    struct job job;
    struct supply *supply;
    struct source *source;
    int error;
    uint8_t sha256[SHA256_SIZE];
};

struct fill_job {
    struct job job;
    struct supply *supply;
    struct stripe *stripe;
    int errors[];
};

/* Retired sources pass through the filler's thread, and end on one that may wait for the disk. */

static void sweep(struct supply *supply);

static void run_tidy(struct job *job)
{
    struct supply *supply = SUPPLY_OF(job, sweep_job);
    for (struct source *source; (source = source_list_take(&supply->sweeping));) {
        if (supply->puts_away && source->delivered && !sent_put_away(source, supply->move_sent))
            supply->failed = true;
        intake_release(supply->intake, source);
    }
}

static void after_tidy(struct job *job)
{
    struct supply *supply = SUPPLY_OF(job, sweep_job);
    supply->sweep_running = false;
    sweep(supply);
    supply_pump(supply);
}

static void run_forget(struct job *job)
{
    struct supply *supply = SUPPLY_OF(job, sweep_job);
    struct source *source;
    STAILQ_FOREACH (source, &supply->sweeping, link)
        filler_forget(supply->filler, source);
}

static void after_forget(struct job *job)
{
    *job = (struct job){.run = run_tidy, .done = after_tidy};
    worker_submit(SUPPLY_OF(job, sweep_job)->workers[THREAD_TIDY], job);
}

static void sweep(struct supply *supply)
{
    if (supply->sweep_running || STAILQ_EMPTY(&supply->retired))
        return;
    supply->sweep_running = true;
    STAILQ_CONCAT(&supply->sweeping, &supply->retired);
    supply->sweep_job = (struct job){.run = run_forget, .done = after_forget};
    worker_submit(supply->workers[THREAD_FILL], &supply->sweep_job);
}

static void discard_if_idle(struct supply *supply, struct source *source)
{
    if (!source->retired || source->hashing)
        return;
    STAILQ_INSERT_TAIL(&supply->retired, source, link);
    sweep(supply);
}

void supply_retire(struct supply *supply, void *source, bool delivered)
{
    struct source *ours = source;
    ours->delivered = delivered && !ours->abandoned;
    ours->abandoned = ours->retired = true;
    offers_remove(&supply->offers, ours);
    discard_if_idle(supply, ours);
}

/* Digests that follow */

static void run_hash(struct job *job)
{
    struct hash_job *hash = (struct hash_job *)job;
    hash->error = digester_run(hash->supply->digester, hash->source, hash->sha256);
}

static void after_hash(struct job *job)
{
    struct hash_job *hash = (struct hash_job *)job;
    struct supply *supply = hash->supply;
    if (!hash->error)
        sender_set_digest(supply->sender, hash->source->entry.toi, hash->sha256);
    else if (!supply->stopping)
        supply_give_up(supply, hash->source, hash->error);
    hash->source->hashing = false;
    discard_if_idle(supply, hash->source);
    free(hash);
    supply_tell_host(supply);
}

void supply_start_hash(struct supply *supply, struct source *source)
{
    struct hash_job *hash = must_allocate(sizeof *hash);
    hash->job = (struct job){.run = run_hash, .done = after_hash};
    hash->supply = supply;
    hash->source = source;
    source->hashing = true;
    worker_submit(supply->workers[THREAD_HASH], &hash->job);
}

/* Stripes */

static void run_fill(struct job *job)
{
    struct fill_job *fill = (struct fill_job *)job;
    for (size_t i = 0; i < fill->stripe->count; i++)
        fill->errors[i] = filler_fill(fill->supply->filler, &fill->stripe->runs[i]);
}

static void after_fill(struct job *job)
{
    struct fill_job *fill = (struct fill_job *)job;
    struct supply *supply = fill->supply;
    for (size_t i = 0; i < fill->stripe->count; i++) {
        struct run *run = &fill->stripe->runs[i];
        run->failed = fill->errors[i] != 0;
        if (run->failed)
            supply_give_up(supply, run->source, fill->errors[i]);
    }
    sender_filled(supply->sender, fill->stripe);
    free(fill);
    supply_tell_host(supply);
}

void supply_fill(struct supply *supply, struct stripe *stripe)
{
    if (supply->stopping)
        return;
    struct fill_job *fill = must_allocate(sizeof *fill + stripe->count * sizeof *fill->errors);
    fill->job = (struct job){.run = run_fill, .done = after_fill};
    fill->supply = supply;
    fill->stripe = stripe;
    if (stripe->urgent)
        worker_submit_urgent(supply->workers[THREAD_FILL], &fill->job);
    else
        worker_submit(supply->workers[THREAD_FILL], &fill->job);
}
