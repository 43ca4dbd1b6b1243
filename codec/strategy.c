/*
 * Most strategies look at pairs: the rows with two active columns. A pair lasts until one of its
 * columns goes, and the other then follows. So scores that count pairs never fall, and each pair is
 * looked at once.
 */
#include "codec/strategy.h"

#include "codec/peel.h"

#define NO_COLUMN UINT32_MAX

enum {
    FASTEST = SOLVER_MIN_ROW,
    LOOKAHEAD_TRIES = 16,
    LOOKAHEAD_THRESHOLD = 32,
};

static bool is_active(const struct peel *peel, uint32_t column)
{
    return peel->states[column] == COLUMN_ACTIVE;
}

/* Counts from zero. */
static uint32_t nth_active_column(const struct peel *peel, uint32_t row, uint32_t n)
{
    const uint32_t *term = peel->matrix->terms + peel->matrix->at[row].start;
    while (!is_active(peel, *term) || n-- > 0)
        term++;
    return *term;
}

static bool next_new_pair(struct strategy *strategy, const struct peel *peel, uint32_t pair[2])
{
    while (strategy->pairs_seen < peel->pairs.count) {
        uint32_t row = peel->pairs.at[strategy->pairs_seen++];
        if (peel->remainders[row].degree == 2) {
            pair[0] = nth_active_column(peel, row, 0);
            pair[1] = pair[0] ^ peel->remainders[row].columns;
            return true;
        }
    }
    return false;
}

static void offer(struct strategy *strategy, uint32_t column, uint32_t score)
{
    while (strategy->top_score < score)
        strategy->newest_offers[++strategy->top_score] = 0;
    strategy->offers[++strategy->offer_count] =
        (struct offer){column, strategy->newest_offers[score]};
    strategy->newest_offers[score] = strategy->offer_count;
}

static uint32_t take_best_offer(struct strategy *strategy, const struct peel *peel)
{
    for (; strategy->top_score > 0; strategy->top_score--) {
        uint32_t *newest = &strategy->newest_offers[strategy->top_score];
        while (*newest) {
            struct offer best = strategy->offers[*newest];
            *newest = best.next;
            if (is_active(peel, best.column))
                return best.column;
        }
    }
    return NO_COLUMN;
}

static uint32_t choose_greedy(struct strategy *strategy, struct peel *peel)
{
    if (!strategy->begun)
        memset(strategy->scores, 0, peel->columns * sizeof *strategy->scores);
    for (uint32_t pair[2]; next_new_pair(strategy, peel, pair);)
        for (int i = 0; i < 2; i++)
            offer(strategy, pair[i], ++strategy->scores[pair[i]]);
    return take_best_offer(strategy, peel);
}

/* A row lasts as long as it has an active column, so the degree of such a column never changes. */
static uint32_t choose_max_degree(struct strategy *strategy, struct peel *peel)
{
    for (uint32_t column = 0; !strategy->begun && column < peel->columns; column++) {
        uint32_t degree = peel->starts[column + 1] - peel->starts[column];
        if (degree > 0)
            offer(strategy, column, degree);
    }
    return take_best_offer(strategy, peel);
}

static uint32_t random_below(struct strategy *strategy, uint32_t limit)
{
    strategy->random = strategy->random * 6364136223846793005 + 1442695040888963407;
    return (uint32_t)((strategy->random >> 32) * limit >> 32);
}

static uint32_t choose_random(struct strategy *strategy, struct peel *peel)
{
    uint32_t row = random_below(strategy, peel->admitted);
    for (uint32_t tries = 0; tries < peel->admitted; tries++, row = (row + 1) % peel->admitted) {
        uint32_t degree = peel->remainders[row].degree;
        if (degree >= 2)
            return nth_active_column(peel, row, random_below(strategy, degree));
    }
    return NO_COLUMN;
}

static uint32_t column_of_shortest_row(const struct peel *peel)
{
    uint32_t best = 0;
    uint32_t least = UINT32_MAX;
    for (uint32_t row = 0; row < peel->admitted; row++) {
        uint32_t degree = peel->remainders[row].degree;
        if (degree > 0 && degree < least) {
            best = row;
            least = degree;
        }
    }
    return least < UINT32_MAX ? nth_active_column(peel, best, 0) : NO_COLUMN;
}

/* One column at a time: the row is then shorter still, until it peels. */
static uint32_t choose_min_row(struct strategy *strategy, struct peel *peel)
{
    uint32_t pair[2];
    return next_new_pair(strategy, peel, pair) ? pair[0] : NO_COLUMN;
}

static uint32_t find_root(uint32_t *parents, uint32_t column)
{
    while (parents[column] != column)
        column = parents[column] = parents[parents[column]];
    return column;
}

static uint32_t choose_component(struct strategy *strategy, struct peel *peel)
{
    uint32_t *sizes = strategy->scores;
    uint32_t *parents = strategy->parents;
    for (uint32_t column = 0; !strategy->begun && column < peel->columns; column++) {
        parents[column] = column;
        sizes[column] = 1;
    }
    for (uint32_t pair[2]; next_new_pair(strategy, peel, pair);) {
        uint32_t a = find_root(parents, pair[0]);
        uint32_t b = find_root(parents, pair[1]);
        if (a == b)
            continue;
        uint32_t larger = sizes[a] > sizes[b] ? a : b;
        parents[a] = parents[b] = larger;
        sizes[larger] = sizes[a] + sizes[b];
        offer(strategy, larger, sizes[larger]);
    }
    return take_best_offer(strategy, peel);
}

/* Peels from the column on trial, takes it all back, and returns how many columns went. */
static uint32_t try_column(struct peel *peel, uint32_t *released, uint32_t candidate)
{
    uint32_t count = 0;
    released[count++] = candidate;
    peel->states[candidate] = COLUMN_PEELED;
    for (uint32_t next = 0; next < count; next++) {
        uint32_t column = released[next];
        for (uint32_t i = peel->starts[column]; i < peel->starts[column + 1]; i++) {
            struct remainder *left = &peel->remainders[peel->members[i]];
            left->columns ^= column;
            if (--left->degree == 1 && is_active(peel, left->columns)) {
                peel->states[left->columns] = COLUMN_PEELED;
                released[count++] = left->columns;
            }
        }
    }
    for (uint32_t next = 0; next < count; next++) {
        uint32_t column = released[next];
        peel->states[column] = COLUMN_ACTIVE;
        for (uint32_t i = peel->starts[column]; i < peel->starts[column + 1]; i++) {
            peel->remainders[peel->members[i]].columns ^= column;
            peel->remainders[peel->members[i]].degree++;
        }
    }
    return count;
}

/* The candidates come from the newest pairs, and the best is taken if none is good enough. */
static uint32_t choose_lookahead(struct strategy *strategy, struct peel *peel)
{
    uint32_t best = NO_COLUMN;
    uint32_t most = 0;
    uint32_t tries = 0;
    for (uint32_t i = peel->pairs.count; i-- > 0;) {
        uint32_t row = peel->pairs.at[i];
        if (peel->remainders[row].degree != 2)
            continue;
        uint32_t column = nth_active_column(peel, row, 0);
        uint32_t released = try_column(peel, strategy->trial, column);
        if (released > most) {
            best = column;
            most = released;
        }
        if (most >= LOOKAHEAD_THRESHOLD || ++tries == LOOKAHEAD_TRIES)
            break;
    }
    return best;
}

static const struct {
    const char *name;
    uint32_t (*choose)(struct strategy *strategy, struct peel *peel);
} strategies[SOLVER_STRATEGY_END] = {
    [SOLVER_GREEDY] = {"greedy", choose_greedy},
    [SOLVER_MAX_DEGREE] = {"max-degree", choose_max_degree},
    [SOLVER_RANDOM] = {"random", choose_random},
    [SOLVER_MIN_ROW] = {"min-row", choose_min_row},
    [SOLVER_COMPONENT] = {"component", choose_component},
    [SOLVER_LOOKAHEAD] = {"lookahead", choose_lookahead},
};

static enum solver_strategy resolve(enum solver_strategy kind)
{
    return kind == SOLVER_DEFAULT ? (enum solver_strategy)FASTEST : kind;
}

const char *solver_strategy_name(enum solver_strategy strategy)
{
    return strategies[resolve(strategy)].name;
}

void strategy_start(struct strategy *strategy, enum solver_strategy kind)
{
    strategy->kind = resolve(kind);
    strategy->begun = false;
    strategy->random = 0;
    strategy->pairs_seen = strategy->first_active = 0;
    strategy->offer_count = strategy->top_score = 0;
}

bool strategy_reserve(struct strategy *strategy, uint32_t columns, uint32_t rows)
{
    size_t most = (size_t)(rows > columns ? rows : columns) + 1;
    return BUFFER_RESERVE(strategy->scores, columns) &&
           BUFFER_RESERVE(strategy->parents, columns) && BUFFER_RESERVE(strategy->trial, columns) &&
           BUFFER_RESERVE(strategy->offers, 2 * most) &&
           BUFFER_RESERVE(strategy->newest_offers, most);
}

void strategy_free(struct strategy *strategy)
{
    buffer_free(strategy->scores);
    buffer_free(strategy->parents);
    buffer_free(strategy->trial);
    buffer_free(strategy->offers);
    buffer_free(strategy->newest_offers);
}

uint32_t strategy_choose(struct strategy *strategy, struct peel *peel)
{
    uint32_t column = strategies[strategy->kind].choose(strategy, peel);
    strategy->begun = true;
    if (column == NO_COLUMN)
        column = column_of_shortest_row(peel);
    if (column != NO_COLUMN)
        return column;

    while (!is_active(peel, strategy->first_active)) /* the rest are in no binary row */
        strategy->first_active++;
    return strategy->first_active;
}
