/*
 * mfss: an LT code with no static rows, whose long rows have one coefficient from GF(256).
 *
 * The degrees are a robust soliton distribution with a small ripple and a heavy spike. The solver
 * does not need a ripple, but only the spike keeps a source symbol from being left out of all rows.
 */
#include "codec/codes/draw.h"
#include "codec/codes/waterfall.h"

#include <string.h>

enum {
    MAX_K = 8192,
    SPIKE = 30, /* ln(R / delta) */
};

struct soliton {
    uint32_t ripple; /* R: a quarter of the root of K, and at least 2 */
    uint32_t spike;  /* its degree, which is also the least of a row with a coefficient */
};

struct mfss {
    struct soliton soliton;
    uint32_t degree_sums[]; /* from degree 1 on */
};

static struct soliton soliton_for(uint32_t k)
{
    uint32_t ripple = 2;
    while (16 * (ripple + 1) * (ripple + 1) <= k)
        ripple++;
    return (struct soliton){ripple, k / ripple + 1};
}

/* K (rho + tau), in units of 2^-16. */
static uint32_t degree_weight(uint32_t k, struct soliton soliton, uint32_t degree)
{
    const uint32_t one = 1 << 16;
    uint32_t weight = degree == 1 ? one : one * k / (degree * (degree - 1));
    if (degree < soliton.spike)
        weight += one * soliton.ripple / degree;
    if (degree == soliton.spike)
        weight += one * soliton.ripple * SPIKE;
    return weight;
}

static int lay_out(struct code_shape *shape)
{
    struct mfss *mfss = code_shape_state(shape, sizeof *mfss + shape->k * sizeof(uint32_t));
    if (!mfss)
        return FRESHET_ERROR_MEMORY;
    mfss->soliton = soliton_for(shape->k);
    for (uint32_t i = 0, sum = 0; i < shape->k; i++)
        mfss->degree_sums[i] = sum += degree_weight(shape->k, mfss->soliton, i + 1);
    shape->columns = shape->k;
    return FRESHET_OK;
}

static void symbol_row(const struct code_shape *shape, uint32_t esi, struct code_row *row)
{
    const struct mfss *mfss = shape->state;
    struct draw draw = draw_start(shape->k, esi);
    row->count = 1 + draw_weighted(&draw, mfss->degree_sums, shape->k);
    draw_distinct(&draw, shape->k, row->count, row->columns);
    if (row->count < mfss->soliton.spike)
        return;
    row->weighted = true;
    memset(row->coefficients, 1, row->count);
    uint32_t chosen = draw_below(&draw, row->count);
    row->coefficients[chosen] = 1 + draw_below(&draw, 255);
}

/* A little below the true mean. */
static double mean_degree(uint32_t k)
{
    struct soliton soliton = soliton_for(k);
    double ripple = (double)soliton.ripple / k;
    return (log(k) + ripple * SPIKE * soliton.spike) /
           (1 + ripple * (log(soliton.spike) + 1 + SPIKE));
}

/* The second term is the chance that some source symbol is in no row. */
static double failure(const struct freshet_code *code, uint32_t k, uint32_t received)
{
    (void)code;
    double fall = waterfall(received - k, 2 + sqrt(k) / 10, 3 + sqrt(k) / 30);
    return fmin(1, fall + k * pow(1 - mean_degree(k) / k, received));
}

const struct code_type code_mfss = {
    .name = "mfss",
    .max_k = MAX_K,
    .source_is_column = true,
    .esi_count = draw_esi_count,
    .failure = failure,
    .shape = lay_out,
    .row = symbol_row,
};
