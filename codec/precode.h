/* What all the blocks of one K have in common: the shape of the matrix, and its static rows. */
#ifndef CODEC_PRECODE_H
#define CODEC_PRECODE_H

#include "codec/kernels.h"

/* One column's coefficients in up to 16 GF(256) rows, which are eliminated side by side. */
struct lanes {
    uint8_t of[CODE_MAX_HDPC_ROWS];
};

struct precode {
    struct code_shape shape;
    struct rows rows; /* the checks and the padding */

    /* The HDPC rows twice: as the running sum for symbols, and column by column for planning. */
    struct recurrence hdpc;
    struct lanes *hdpc_lanes;

    uint32_t *scratch;
};

/* Returns a freshet_status. The precode starts as {0}, and may be built again. */
int precode_build(struct precode *precode, const struct freshet_code *code, uint32_t k,
                  uint32_t attempt);
void precode_free(struct precode *precode);

/* The slots of a block: the columns, a symbol of zeros, the HDPC sums, and then the inputs. */
static inline uint32_t precode_zero_slot(const struct precode *precode)
{
    return precode->shape.columns;
}

static inline uint32_t precode_first_input(const struct precode *precode)
{
    return precode_zero_slot(precode) + 1 + precode->shape.hdpc_rows;
}

/* Append the row of an ESI, and of a source symbol, to the list of its kind. */
bool precode_add_row(const struct precode *precode, uint32_t esi, uint32_t slot,
                     struct rows *binary, struct rows *weighted);
bool precode_add_source_row(const struct precode *precode, uint32_t index, uint32_t slot,
                            struct rows *binary, struct rows *weighted);

#endif
