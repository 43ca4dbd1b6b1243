/*
 * A plan as a program for the kernels. It stands alone, so it can be kept and run on any strip of
 * any block with the same ESIs. Its slots are those of precode.h.
 *
 * It makes two passes over the triangle. The first takes the inactive columns as zero, and yields
 * the right-hand sides of the dense system. The second has their true values.
 */
#ifndef CODEC_SCHEDULE_H
#define CODEC_SCHEDULE_H

#include "codec/planner.h"

struct schedule {
    struct rows forward;    /* the first pass, and L of the binary rows */
    struct recurrence hdpc; /* no steps if the binary rows were enough */
    struct rows weighted;   /* L and U of the GF(256) rows */
    struct rows backward;   /* U of the binary rows, and the second pass */

    bool *needed, *is_corrected; /* by column, while building */
};

/*
 * Computes only what the terms of the `wanted` lists depend on, or every column if there are no
 * lists. If the plan fell short, the columns without a pivot are read and never written: whatever
 * they hold, the result solves the rows. False without memory.
 */
bool schedule_build(struct schedule *schedule, const struct planner *planner,
                    const struct rows *wanted, size_t lists);
void schedule_free(struct schedule *schedule);

void schedule_run(const struct schedule *schedule, const struct kernels *kernels,
                  struct strip strip);

#endif
