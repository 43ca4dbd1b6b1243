/* What the three files behind supply.h share. All of it is for the event loop. */
#ifndef DAEMON_SUPPLY_STATE_H
#define DAEMON_SUPPLY_STATE_H

#include "daemon/supply/intake.h"
#include "daemon/supply/offers.h"
#include "daemon/supply/supply.h"
#include "daemon/worker.h"

enum thread {
    THREAD_INTAKE,
    THREAD_HASH,
    THREAD_FILL,
    THREAD_TIDY,
    THREAD_COUNT,
};

enum batch_state {
    BATCH_WAITING, /* for something to happen under a watched path */
    BATCH_DUE,
    BATCH_RUNNING,
    BATCH_READY,
    BATCH_ENDED,
};

struct supply {
    struct sender *sender;
    void (*changed)(void *context);
    void *context;
    uint64_t paths_fingerprint;
    bool watches;
    bool is_carousel;
    bool puts_away;
    char *move_sent;

    struct worker *workers[THREAD_COUNT];
    struct spool *spool;
    struct intake *intake;
    struct digester *digester;
    struct filler *filler;
    atomic_bool stopping;
    atomic_bool failed;

    struct job batch_job;
    struct intake_batch batch;
    enum batch_state state;
    struct event *turn; /* calls advance() */
    struct event *stirring;

    /* For the next batch. */
    struct roots *roots;
    struct source_list stale;

    struct offers offers; /* only when watching */

    struct job sweep_job;
    struct source_list retired;
    struct source_list sweeping;
    bool sweep_running;
};

#define SUPPLY_OF(job, member) ((struct supply *)((char *)(job)-offsetof(struct supply, member)))

static inline void supply_tell_host(struct supply *supply)
{
    if (!supply->stopping)
        supply->changed(supply->context);
}

/* batches.c: what the sender is given, and what is taken back */

void supply_prepare_batches(struct supply *supply, struct event_base *base);

/* Says what the source's error means, and withdraws it, unless it was abandoned before. */
void supply_give_up(struct supply *supply, struct source *source, int error);

/* jobs.c: the work on sources that the sender has */

void supply_start_hash(struct supply *supply, struct source *source);

#endif
