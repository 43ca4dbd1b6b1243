/* Chooses the column to inactivate when peeling stalls. solver.h lists the ways. */
#ifndef CODEC_STRATEGY_H
#define CODEC_STRATEGY_H

#include "codec/solver.h"

struct peel;

struct strategy {
    enum solver_strategy kind;
    bool begun;
    uint64_t random;
    uint32_t pairs_seen;
    uint32_t first_active; /* no column below it is active */

    uint32_t *scores;  /* of each column; they only rise */
    uint32_t *parents; /* the components, as a union-find forest */
    uint32_t *trial;   /* the columns that a lookahead has released */

    /* Columns by score. A column is offered again when its score rises, so old offers are stale. */
    struct offer {
        uint32_t column, next;
    } * offers;
    uint32_t *newest_offers; /* of each score; 0 for none */
    uint32_t offer_count, top_score;
};

void strategy_start(struct strategy *strategy, enum solver_strategy kind);
bool strategy_reserve(struct strategy *strategy, uint32_t columns, uint32_t rows);
void strategy_free(struct strategy *strategy);

/* Returns an active column, and leaves the peeling as it found it. */
uint32_t strategy_choose(struct strategy *strategy, struct peel *peel);

#endif
