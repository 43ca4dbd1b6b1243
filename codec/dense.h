/*
 * The dense phase: an LU factorisation of what the other rows say about the inactive columns. It
 * takes one row at a time, so further symbols continue it.
 *
 * Binary rows go first, as bit sets over the positions in the list of inactive columns. GF(256)
 * rows make up only the rank that is still missing. They are bytes over `order`, which has the
 * binary pivots first. Once there is one, later binary rows are treated as GF(256) too.
 *
 * A row is stored at the index of its pivot. Its entries before the pivot are the multiples of
 * earlier rows that were added to it, and those after the pivot are what remained.
 */
#ifndef CODEC_DENSE_H
#define CODEC_DENSE_H

#include "codec/peel.h"
#include "codec/precode.h"

/* A row that raised the rank. */
struct dense_pivot {
    const struct rows *list; /* NULL for an HDPC row */
    uint32_t row;
    uint32_t index;
};

struct dense {
    const struct kernels *kernels;
    const struct peel *peel;
    uint32_t size;  /* the number of inactive columns */
    uint32_t words; /* in a bit set */

    struct dense_pivot *pivots; /* in the order found: the binary ones, then the others */
    uint32_t rank, binary_rank;
    bool *has_pivot; /* by position */

    uint64_t *column_bits; /* the inactive columns that each column depends on */
    uint8_t **slots;
    uint64_t *bit_rows;

    bool is_weighted;
    uint32_t *order; /* the position at each index of a GF(256) row */
    uint8_t *byte_rows;
    struct lanes *lanes;
};

/* The peeling must be complete, and its terms below slot_count. False without memory. */
bool dense_start(struct dense *dense, const struct kernels *kernels, const struct peel *peel,
                 uint32_t slot_count);
void dense_free(struct dense *dense);

/* Each adds rows until the rank is full: those of the list with the given numbers, or with the
 * numbers from `first` on, or the HDPC rows. */
bool dense_add_binary(struct dense *dense, const struct rows *list, const uint32_t *rows,
                      uint32_t count);
bool dense_add_weighted(struct dense *dense, const struct rows *list, uint32_t first);
bool dense_add_hdpc(struct dense *dense, const struct precode *precode);

static inline uint64_t *dense_column_bits(const struct dense *dense, uint32_t column)
{
    return dense->column_bits + (size_t)column * dense->words;
}

static inline uint64_t *dense_bit_row(const struct dense *dense, uint32_t position)
{
    return dense->bit_rows + (size_t)position * dense->words;
}

static inline uint8_t *dense_byte_row(const struct dense *dense, uint32_t index)
{
    return dense->byte_rows + (size_t)(index - dense->binary_rank) * dense->size;
}

/* The first one of a bit set at `from` or later, or `end` if there is none before it. */
static inline uint32_t bits_next(const uint64_t *bits, uint32_t from, uint32_t end)
{
    for (; from < end; from = (from | 63) + 1) {
        uint64_t rest = bits[from / 64] >> from % 64;
        if (rest)
            return (uint32_t)min_size(from + (uint32_t)__builtin_ctzll(rest), end);
    }
    return end;
}

#define BITS_FOREACH(i, bits, from, end) \
    for (uint32_t i = bits_next(bits, from, end); (i) < (end); (i) = bits_next(bits, (i) + 1, end))

#endif
