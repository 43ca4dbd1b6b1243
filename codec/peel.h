/*
 * The sparse phase of inactivation decoding. A row with one active column becomes that column's
 * pivot. When there is no such row, a column is set aside as inactive, for the dense phase.
 */
#ifndef CODEC_PEEL_H
#define CODEC_PEEL_H

#include "codec/rows.h"
#include "codec/strategy.h"

enum column_state {
    COLUMN_GIVEN, /* it is one of the inputs */
    COLUMN_PEELED,
    COLUMN_INACTIVE,
    COLUMN_ACTIVE,
};

struct index_list {
    uint32_t *at;
    uint32_t count;
};

struct peel {
    const struct rows *matrix;
    uint32_t columns;
    uint32_t active;
    uint32_t guesses_left;
    uint8_t *states; /* and one past the columns, for every other slot: it counts as given */

    /* The results. Run in order, the triangle computes each peeled column from its pivot row's
     * input and other columns. The spare rows are those that ran out of active columns. */
    struct rows triangle;
    struct index_list inactive, spare;

    /* What is left of each row: when its degree is one, the XOR of its active columns names it. */
    struct remainder {
        uint32_t degree, columns;
    } * remainders;
    uint32_t admitted;
    struct index_list ripple, pairs; /* the rows that came down to degree one, and to two */

    /* The rows of column c are members[starts[c]] up to members[starts[c + 1]]. */
    uint32_t *starts, *members;

    struct strategy strategy;
};

/* The last `inactive` columns begin as inactive, and at most `guesses` others become so. The
 * matrix may gain rows between runs. Those that return bool return false without memory. */
bool peel_start(struct peel *peel, const struct rows *matrix, uint32_t columns, uint32_t inactive,
                uint32_t guesses, enum solver_strategy strategy);
void peel_free(struct peel *peel);

/* Declares a column known, unless it is too late for that. */
bool peel_give(struct peel *peel, uint32_t column);

/* Takes in the new rows, and goes on until no column is active or no guess is left. */
bool peel_run(struct peel *peel);

/* Maps every slot that is not a column to one index past the columns. */
static inline uint32_t peel_clamp(const struct peel *peel, uint32_t slot)
{
    return slot < peel->columns ? slot : peel->columns;
}

#endif
