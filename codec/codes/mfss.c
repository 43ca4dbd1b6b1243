/*
 * mfss: an LT code with no static rows, whose long rows have one coefficient from GF(256).
 *
 * The degrees are a robust soliton distribution with a small ripple and a heavy spike. The solver
 * does not need a ripple, but only the spike keeps a source symbol from being left out of all rows.
 */
#include "codec/codes/draw.h"

#include <math.h>
#include <string.h>

#ifndef RIPPLE
enum {
    RIPPLE = 4,
    SPIKE = 20, /* ln(RIPPLE / delta): how often the spike's rows cover a symbol in K rows */
};
#define D1 spike_degree(shape->k)
#endif

static uint32_t spike_degree(uint32_t k)
{
    return k / RIPPLE + 1;
}

/* K (rho + tau), in units of 2^-16. */
static uint32_t degree_weight(uint32_t k, uint32_t degree)
{
    const uint32_t one = 1 << 16;
    uint32_t weight = degree == 1 ? one : one * k / (degree * (degree - 1));
    if (degree < spike_degree(k))
        weight += one * RIPPLE / degree;
    if (degree == spike_degree(k))
        weight += one * RIPPLE * SPIKE;
    return weight;
}

static int lay_out(struct code_shape *shape)
{
    uint32_t *sums = code_shape_state(shape, shape->k * sizeof *sums);
    if (!sums)
        return FRESHET_ERROR_MEMORY;
    for (uint32_t i = 0, sum = 0; i < shape->k; i++)
        sums[i] = sum += degree_weight(shape->k, i + 1);
    shape->columns = shape->k;
    return FRESHET_OK;
}

static void symbol_row(const struct code_shape *shape, uint32_t esi, struct code_row *row)
{
    struct draw draw = draw_start(shape->k, esi);
    row->count = 1 + draw_weighted(&draw, shape->state, shape->k);
    draw_distinct(&draw, shape->k, row->count, row->columns);
    if (row->count < D1)
        return;
    row->weighted = true;
    memset(row->coefficients, 1, row->count);
    uint32_t chosen = draw_below(&draw, row->count);
    row->coefficients[chosen] = 1 + draw_below(&draw, 255);
}

static double failure(const struct freshet_code *code, uint32_t k, uint32_t received)
{
    (void)code;
    return pow(0.75, received - k);
}

const struct code_type code_mfss = {
    .name = "mfss",
    .max_k = 8192,
    .source_is_column = true,
    .esi_count = draw_esi_count,
    .failure = failure,
    .shape = lay_out,
    .row = symbol_row,
};
