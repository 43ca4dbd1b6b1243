/*
 * Solves a block's matrix from the ESIs alone: peeling first, and then the dense phase. Rows may be
 * added after a run that fell short, and the next run goes on from there.
 *
 * Functions that return int return a freshet_status. After an error, start again.
 */
#ifndef CODEC_PLANNER_H
#define CODEC_PLANNER_H

#include "codec/dense.h"

enum {
    /* An object has blocks of two lengths, and small files come between. */
    PLANNER_PRECODES = 4,

    /* Far more than chance asks for. It bounds the work that ESIs chosen in malice can cause. */
    PLANNER_MAX_INACTIVATIONS = 8192,
};

/* Starts with the code and the kernels set, and all else zero. */
struct planner {
    const struct freshet_code *code;
    const struct kernels *kernels;

    struct precode precodes[PLANNER_PRECODES];
    uint32_t next_evicted;
    const struct precode *precode; /* the one selected */

    struct rows binary, weighted;
    uint32_t slot_count;
    uint32_t permanently_inactive;

    struct peel peel;
    struct dense dense;
    bool is_dense; /* the dense phase has begun */
    uint32_t spare_used, weighted_used;
};

void planner_free(struct planner *planner);

/* Finds or builds the precode of this K. The block that was being planned may be lost. */
int planner_select(struct planner *planner, uint32_t k);

/* Begins a block of the selected K. */
int planner_start(struct planner *planner, struct solver_options options);

/* Adds the symbol of an ESI as an input. *slot is where the schedule reads it. */
int planner_add(struct planner *planner, uint32_t esi, uint32_t *slot);

/* FRESHET_OK once the inputs determine every column. */
int planner_run(struct planner *planner);

/* Starts and runs a block whose inputs are the source symbols. Those that are not given columns
 * have the input slots, in order. */
int planner_run_on_source(struct planner *planner);

#endif
