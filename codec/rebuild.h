/*
 * Writes a block from a reception and its plan, strip by strip. The columns need only one strip of
 * memory. All of a strip is read before any of it is written, so the inputs may lie in the block.
 */
#ifndef CODEC_REBUILD_H
#define CODEC_REBUILD_H

#include "codec/reception.h"
#include "codec/schedule.h"

struct rebuild {
    const struct reception *reception;
    const struct planner *planner;
    bool solves; /* a source symbol is missing */

    struct schedule schedule;
    struct rows missing[2]; /* the binary and weighted rows of those symbols */

    /* Source symbols that lie in the places of others. They wait in the stash meanwhile. */
    struct move {
        const uint8_t *from;
        uint8_t *to;
    } * moves;
    uint32_t move_count;

    uint8_t **slots;
    uint8_t *scratch, *stash;
};

/* These three return false without memory. The planner must have run, if a source symbol is
 * missing. */
bool rebuild_prepare(struct rebuild *rebuild, const struct reception *reception,
                     const struct planner *planner);
void rebuild_free(struct rebuild *rebuild);

/* For a plan that fell short: finds the source symbols that it determines, and drops the others,
 * whose flags it clears. */
bool rebuild_keep_known(struct rebuild *rebuild, bool *known);

bool rebuild_write(struct rebuild *rebuild, uint8_t *block);

/* Whether writing the known symbols, or all if that is NULL, destroyed an input. */
bool rebuild_overwrote_input(const struct rebuild *rebuild, const uint8_t *block,
                             const bool *known);

#endif
