/*
 * lt-hamming: an LT code over the source, an extended Hamming code of it, and LDPC checks of both.
 * The columns are in that order.
 */
#include "codec/codes/draw.h"
#include "codec/codes/waterfall.h"

enum {
    MAX_K = 1 << 18,
    MAX_DEGREE = 20,
    MAX_BAND_WEIGHT = 9,
};

/* The weight of each degree, in units of 1e-7. */
static const uint32_t s0[MAX_DEGREE + 1] = {[7] = 10000000};
static const uint32_t s1[MAX_DEGREE + 1] = {
    [1] = 221538, [2] = 4929120, [3] = 1660590, [4] = 768401,  [5] = 803003,
    [8] = 636444, [9] = 353027,  [19] = 439408, [20] = 188495,
};
static const uint32_t s2[MAX_DEGREE + 1] = {
    [1] = 81990,  [2] = 5078710, [3] = 1710360, [4] = 747500,
    [5] = 849500, [8] = 576820,  [9] = 383070,  [19] = 572000,
};

static const struct range {
    uint32_t max_k;
    uint32_t band_weights[2]; /* the ones of a column in each band */
    uint32_t first_band_sixths;
    const uint32_t *degree_weights;
    uint32_t c; /* static symbols beyond 5% of K */
} ranges[] = {
    {200, {9, 0}, 6, s0, 130},   {970, {9, 0}, 6, s1, 130},   {1250, {9, 0}, 6, s1, 140},
    {1320, {9, 0}, 6, s1, 130},  {2100, {3, 5}, 3, s1, 110},  {2500, {1, 9}, 4, s1, 100},
    {4100, {1, 8}, 4, s1, 100},  {5000, {1, 7}, 4, s1, 100},  {8100, {1, 7}, 4, s2, 100},
    {16500, {1, 6}, 4, s2, 100}, {65536, {1, 5}, 4, s2, 100}, {MAX_K, {1, 4}, 4, s2, 100},
};

struct lt_hamming {
    const struct range *range;
    uint32_t hamming_checks; /* D + 1 */
    uint32_t degree_sums[MAX_DEGREE + 1];
};

static int lay_out(struct code_shape *shape)
{
    struct lt_hamming *lt = code_shape_state(shape, sizeof *lt);
    if (!lt)
        return FRESHET_ERROR_MEMORY;
    lt->range = ranges;
    while (shape->k > lt->range->max_k)
        lt->range++;
    uint32_t d = 2;
    while ((1U << d) - d - 1 < shape->k)
        d++;
    lt->hamming_checks = d + 1;
    for (uint32_t degree = 0, sum = 0; degree <= MAX_DEGREE; degree++)
        lt->degree_sums[degree] = sum += lt->range->degree_weights[degree];

    shape->checks = (shape->k + 19) / 20 + lt->range->c;
    shape->columns = shape->k + shape->checks;
    return FRESHET_OK;
}

/* The last check is the overall parity, with the other Hamming symbols substituted. */
static void add_hamming(const struct code_shape *shape, struct code_checks *checks)
{
    const struct lt_hamming *lt = shape->state;
    uint32_t position = 2;
    for (uint32_t column = 0; column < shape->k; column++) {
        position++;
        position += (position & (position - 1)) == 0;
        for (uint32_t bits = position; bits; bits &= bits - 1)
            code_checks_add(checks, __builtin_ctz(bits), column);
        if (!__builtin_parity(position))
            code_checks_add(checks, lt->hamming_checks - 1, column);
    }
}

static void add_ldpc(const struct code_shape *shape, struct code_checks *checks, uint32_t column)
{
    const struct lt_hamming *lt = shape->state;
    uint32_t first = lt->hamming_checks;
    uint32_t split = first + (shape->checks - first) * lt->range->first_band_sixths / 6;
    const uint32_t edges[] = {first, split, shape->checks};
    struct draw draw = draw_start(shape->k, DRAW_ESI_COUNT + column);
    for (size_t band = 0; band < 2; band++) {
        uint32_t rows[MAX_BAND_WEIGHT];
        uint32_t weight = lt->range->band_weights[band];
        draw_distinct(&draw, edges[band + 1] - edges[band], weight, rows);
        for (uint32_t i = 0; i < weight; i++)
            code_checks_add(checks, edges[band] + rows[i], column);
    }
}

/* An LDPC symbol sits in its own check alone, which gives the checks full rank for every K. */
static void add_checks(const struct code_shape *shape, struct code_checks *checks)
{
    const struct lt_hamming *lt = shape->state;
    add_hamming(shape, checks);
    for (uint32_t column = 0; column < shape->k + lt->hamming_checks; column++)
        add_ldpc(shape, checks, column);
    for (uint32_t check = 0; check < shape->checks; check++)
        code_checks_add(checks, check, shape->k + check);
}

static void symbol_row(const struct code_shape *shape, uint32_t esi, struct code_row *row)
{
    const struct lt_hamming *lt = shape->state;
    struct draw draw = draw_start(shape->k, esi);
    row->count = draw_weighted(&draw, lt->degree_sums, MAX_DEGREE + 1);
    draw_distinct(&draw, shape->columns, row->count, row->columns);
}

static double failure(const struct freshet_code *code, uint32_t k, uint32_t received)
{
    (void)code;
    return waterfall(received - k, 4 + k / 150.0, 4 + sqrt(k) / 7);
}

const struct code_type code_lt_hamming = {
    .name = "lt-hamming",
    .max_k = MAX_K,
    .source_is_column = true,
    .esi_count = draw_esi_count,
    .failure = failure,
    .shape = lay_out,
    .row = symbol_row,
    .checks = add_checks,
};
