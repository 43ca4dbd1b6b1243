#include "codec/peel.h"

#include <assert.h>

bool peel_start(struct peel *peel, const struct rows *matrix, uint32_t columns, uint32_t inactive,
                uint32_t guesses, enum solver_strategy strategy)
{
    assert(inactive <= columns);
    rows_clear(&peel->triangle);
    if (!BUFFER_RESERVE(peel->states, columns + 1) || !BUFFER_RESERVE(peel->inactive.at, columns) ||
        !rows_reserve(&peel->triangle, columns, 0))
        return false;
    peel->matrix = matrix;
    peel->columns = columns;
    peel->active = columns - inactive;
    peel->guesses_left = guesses;
    peel->admitted = 0;
    peel->inactive.count = peel->spare.count = peel->ripple.count = peel->pairs.count = 0;
    strategy_start(&peel->strategy, strategy);

    memset(peel->states, COLUMN_ACTIVE, peel->active);
    memset(peel->states + peel->active, COLUMN_INACTIVE, inactive);
    peel->states[columns] = COLUMN_GIVEN;
    for (uint32_t column = peel->active; column < columns; column++)
        peel->inactive.at[peel->inactive.count++] = column;
    return true;
}

void peel_free(struct peel *peel)
{
    buffer_free(peel->states);
    rows_free(&peel->triangle);
    buffer_free(peel->inactive.at);
    buffer_free(peel->spare.at);
    buffer_free(peel->remainders);
    buffer_free(peel->ripple.at);
    buffer_free(peel->pairs.at);
    buffer_free(peel->starts);
    buffer_free(peel->members);
    strategy_free(&peel->strategy);
}

bool peel_give(struct peel *peel, uint32_t column)
{
    if (peel->admitted || peel->states[column] != COLUMN_ACTIVE)
        return false;
    peel->states[column] = COLUMN_GIVEN;
    peel->active--;
    return true;
}

/* The condition is a coin toss, so a store that may be wasted beats a branch. */
static void push_if(struct index_list *list, uint32_t index, bool condition)
{
    list->at[list->count] = index;
    list->count += condition;
}

static void admit_rows(struct peel *peel)
{
    const struct rows *matrix = peel->matrix;
    for (uint32_t row = peel->admitted; row < matrix->count; row++) {
        struct remainder left = {0, 0};
        for (uint32_t term = matrix->at[row].start; term < matrix->at[row].end; term++) {
            uint32_t column = matrix->terms[term];
            uint32_t is_active = peel->states[column] == COLUMN_ACTIVE;
            left.degree += is_active;
            left.columns ^= column & -is_active;
        }
        peel->remainders[row] = left;
        push_if(&peel->spare, row, left.degree == 0);
        push_if(&peel->ripple, row, left.degree == 1);
        push_if(&peel->pairs, row, left.degree == 2);
    }
    peel->admitted = matrix->count;
}

/* Transposes the matrix by a counting sort. */
static void index_columns(struct peel *peel)
{
    const struct rows *matrix = peel->matrix;
    const uint32_t *terms = matrix->terms;
    uint32_t *starts = peel->starts;
    uint32_t *members = peel->members;

    memset(starts, 0, (peel->columns + 1) * sizeof *starts);
    for (uint32_t term = 0, end = matrix->term_count; term < end; term++)
        starts[terms[term]]++;
    for (uint32_t column = 0, total = 0, last = peel->columns; column <= last; column++)
        starts[column] = total += starts[column];
    for (uint32_t row = 0; row < matrix->count; row++)
        for (uint32_t term = matrix->at[row].start, end = matrix->at[row].end; term < end; term++)
            members[--starts[terms[term]]] = row;
}

static void retire_column(struct peel *peel, uint32_t column, enum column_state state)
{
    assert(peel->states[column] == COLUMN_ACTIVE);
    struct index_list ripple = peel->ripple;
    struct index_list pairs = peel->pairs;
    for (uint32_t i = peel->starts[column], end = peel->starts[column + 1]; i < end; i++) {
        uint32_t row = peel->members[i];
        struct remainder *left = &peel->remainders[row];
        uint32_t degree = --left->degree;
        left->columns ^= column;
        push_if(&ripple, row, degree == 1);
        push_if(&pairs, row, degree == 2);
    }
    peel->ripple = ripple;
    peel->pairs = pairs;
    peel->states[column] = (uint8_t)state;
    peel->active--;
}

/* Solves the row for the column: the two trade places. */
static void add_to_triangle(struct peel *peel, struct row row, uint32_t column)
{
    const uint32_t *terms = peel->matrix->terms;
    uint32_t *out = rows_tail(&peel->triangle);
    for (uint32_t term = row.start; term < row.end; term++)
        *out++ = terms[term] == column ? row.slot : terms[term];
    peel->triangle.term_count += row.end - row.start;
    rows_close(&peel->triangle, column);
}

static void drain_ripple(struct peel *peel)
{
    for (uint32_t next = 0; next < peel->ripple.count; next++) {
        uint32_t row = peel->ripple.at[next];
        struct remainder left = peel->remainders[row];
        if (left.degree == 0) {
            peel->spare.at[peel->spare.count++] = row;
            continue;
        }
        assert(left.degree == 1);
        retire_column(peel, left.columns, COLUMN_PEELED);
        add_to_triangle(peel, peel->matrix->at[row], left.columns);
    }
    peel->ripple.count = 0;
}

static void inactivate(struct peel *peel, uint32_t column)
{
    assert(peel->guesses_left > 0);
    peel->guesses_left--;
    peel->inactive.at[peel->inactive.count++] = column;
    retire_column(peel, column, COLUMN_INACTIVE);
}

static bool reserve_rows(struct peel *peel)
{
    size_t rows = peel->matrix->count + 1; /* push_if() writes one past the end */
    return BUFFER_GROW(peel->remainders, rows) && BUFFER_GROW(peel->spare.at, rows) &&
           BUFFER_GROW(peel->ripple.at, rows) && BUFFER_GROW(peel->pairs.at, rows);
}

static bool reserve_columns(struct peel *peel)
{
    uint32_t terms = peel->matrix->term_count;
    return BUFFER_RESERVE(peel->starts, peel->columns + 1) &&
           BUFFER_RESERVE(peel->members, terms) &&
           rows_reserve(&peel->triangle, 0, terms - peel->triangle.term_count) &&
           strategy_reserve(&peel->strategy, peel->columns, peel->matrix->count);
}

bool peel_run(struct peel *peel)
{
    if (!reserve_rows(peel))
        return false;
    admit_rows(peel);
    if (!peel->active || (!peel->ripple.count && !peel->guesses_left))
        return true;

    if (!reserve_columns(peel))
        return false;
    index_columns(peel);
    drain_ripple(peel);
    while (peel->active && peel->guesses_left) {
        inactivate(peel, strategy_choose(&peel->strategy, peel));
        drain_ripple(peel);
    }
    return true;
}
