/*
 * Writes a block from a reception and its plan, strip by strip. The columns need only one strip of
 * memory. All of a strip is read before any of it is written, so the inputs may lie in the block.
 */
#ifndef CODEC_REBUILD_H
#define CODEC_REBUILD_H

#include "codec/schedule.h"

/* The symbols that a decoder was given for one block, and where they lie. */
struct reception {
    uint32_t k;
    size_t symbol_size;
    uint32_t source_esis; /* the ESIs below this are source symbols: K, or 0 */

    struct input {
        const uint8_t *symbol;
        uint32_t esi;
        uint32_t slot; /* once the planner has it */
    } * inputs;
    uint32_t count, source_count;

    uint64_t *esis; /* a bit set, up to the highest so far */
    size_t esi_words;
};

static inline bool reception_has(const struct reception *reception, uint32_t esi)
{
    return esi / 64 < reception->esi_words && reception->esis[esi / 64] >> esi % 64 & 1;
}

static inline bool reception_has_source(const struct reception *reception, uint32_t index)
{
    return index < reception->source_esis && reception_has(reception, index);
}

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
