/* dense: the source, then random rows, most over a small field and a few over a large one. */
#include "codec/codes/draw.h"
#include "codec/gf256.h"

#include <math.h>

enum {
    LARGE_EVERY = 8
};

/* The orders of two subfields of GF(256). */
struct fields {
    uint32_t small, large;
};

static int lay_out(struct code_shape *shape)
{
    shape->columns = shape->k;
    return FRESHET_OK;
}

/* A subfield is zero and the powers of alpha^(255 / (order - 1)). One number gives 8 elements. */
static void draw_row(struct draw *draw, uint32_t order, uint32_t k, struct code_row *row)
{
    uint32_t stride = 255 / (order - 1);
    uint64_t bytes = 0;
    for (uint32_t column = 0; column < k; column++) {
        bytes = column % 8 ? bytes >> 8 : draw_next(draw);
        uint32_t element = bytes & (order - 1);
        if (row->weighted)
            row->coefficients[row->count] = gf256_exp[element * stride];
        row->columns[row->count] = column;
        row->count += element != 0;
    }
}

static void repair_row(const struct code_shape *shape, uint32_t esi, struct code_row *row)
{
    const struct fields *fields = shape->code->type->variant;
    uint32_t order = (esi - shape->k) % LARGE_EVERY ? fields->small : fields->large;
    struct draw draw = draw_start(shape->k, esi);
    row->weighted = order > 2;
    while (row->count == 0)
        draw_row(&draw, order, shape->k, row);
}

/* The worst case is one missing symbol, which a repair row misses if its coefficient is zero. */
static double failure(const struct freshet_code *code, uint32_t k, uint32_t received)
{
    const struct fields *fields = code->type->variant;
    double miss = ((LARGE_EVERY - 1.0) / fields->small + 1.0 / fields->large) / LARGE_EVERY;
    return 2 * pow(miss, received - k + 1);
}

#define DENSE(code_name, small, large)                                                       \
    {                                                                                        \
        .name = (code_name), .variant = &(const struct fields){small, large}, .max_k = 1024, \
        .systematic = true, .source_is_column = true, .esi_count = draw_esi_count,           \
        .failure = failure, .shape = lay_out, .row = repair_row,                             \
    }

const struct code_type code_dense = DENSE("dense", 2, 256);
const struct code_type code_dense_2_4 = DENSE("dense-2-4", 2, 4);
const struct code_type code_dense_4_16 = DENSE("dense-4-16", 4, 16);
const struct code_type code_dense_16_256 = DENSE("dense-16-256", 16, 256);
