/* Turns paths or standard input into batches of sources that are ready to be announced. */
#ifndef DAEMON_SUPPLY_INTAKE_H
#define DAEMON_SUPPLY_INTAKE_H

#include "daemon/supply/roots.h"
#include "daemon/supply/source.h"

struct intake_batch {
    /* The order, which intake_run() uses up. */
    struct roots *roots;      /* to watch from now on, or NULL */
    struct source_list stale; /* whose files are to go again, as they are now */

    /* The result. */
    struct source_list gone; /* names that were on offer, and have left a watched path */
    struct source_list sources;
    bool last;
    uint64_t delay; /* until there is more, unless the descriptor says so sooner */
};

void intake_batch_init(struct intake_batch *batch);

struct intake;

/* Logs why it returns NULL. */
struct intake *intake_new(const struct settings *settings, struct spool *spool,
                          const atomic_bool *stopping);

/* After every source was released. */
void intake_free(struct intake *intake);

/* On a worker. It may wait for standard input until intake_interrupt(). */
void intake_run(struct intake *intake, struct intake_batch *batch);

/* The rest is for any thread. */
void intake_interrupt(struct intake *intake);

/* False while too much of a stream is unreleased. */
bool intake_has_room(struct intake *intake);

/* Frees a source. */
void intake_release(struct intake *intake, struct source *source);

/* Readable when something has happened under a watched path; or -1. */
int intake_descriptor(const struct intake *intake);

bool intake_reads_stream(const struct settings *settings);

#endif
