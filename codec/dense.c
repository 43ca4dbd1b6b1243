#include "codec/dense.h"

#include "codec/gf256.h"

enum {
    LANES = sizeof(struct lanes)
};

static bool is_full(const struct dense *dense)
{
    return dense->rank == dense->size;
}

/* Runs the triangle on bit sets in place of symbols: one bit for each inactive column. */
static void trace_columns(struct dense *dense, uint32_t slot_count)
{
    const struct peel *peel = dense->peel;
    size_t width = dense->words * sizeof(uint64_t);
    memset(dense->column_bits, 0, (peel->columns + 1) * width);
    for (uint32_t i = 0; i < dense->size; i++)
        dense_column_bits(dense, peel->inactive.at[i])[i / 64] = (uint64_t)1 << i % 64;
    for (uint32_t slot = 0; slot < slot_count; slot++)
        dense->slots[slot] = (uint8_t *)dense_column_bits(dense, peel_clamp(peel, slot));
    kernels_run(dense->kernels, &peel->triangle, dense->slots, width);
}

bool dense_start(struct dense *dense, const struct kernels *kernels, const struct peel *peel,
                 uint32_t slot_count)
{
    size_t size = peel->inactive.count;
    size_t words = divide_up(size, 64);
    dense->kernels = kernels;
    dense->peel = peel;
    dense->size = (uint32_t)size;
    dense->words = (uint32_t)words;
    dense->rank = dense->binary_rank = 0;
    dense->is_weighted = false;
    if (size == 0)
        return true;

    if (!BUFFER_RESERVE(dense->pivots, size) || !BUFFER_RESERVE(dense->has_pivot, size) ||
        !BUFFER_RESERVE(dense->column_bits, (peel->columns + 1) * words) ||
        !BUFFER_RESERVE(dense->slots, slot_count) ||
        !BUFFER_RESERVE(dense->bit_rows, (size + 1) * words))
        return false;
    memset(dense->has_pivot, 0, size * sizeof *dense->has_pivot);
    trace_columns(dense, slot_count);
    return true;
}

void dense_free(struct dense *dense)
{
    buffer_free(dense->pivots);
    buffer_free(dense->has_pivot);
    buffer_free(dense->column_bits);
    buffer_free(dense->slots);
    buffer_free(dense->bit_rows);
    buffer_free(dense->order);
    buffer_free(dense->byte_rows);
    buffer_free(dense->lanes);
}

/* Binary rows */

static void trace_row(const struct dense *dense, const struct rows *list, uint32_t row,
                      uint64_t *bits)
{
    struct row step = {dense->peel->columns, list->at[row].start, list->at[row].end};
    struct rows program = {.at = &step, .terms = list->terms, .count = 1};
    dense->slots[step.slot] = (uint8_t *)bits;
    kernels_run(dense->kernels, &program, dense->slots, dense->words * sizeof *bits);
}

static void add_bits_after(uint64_t *bits, const uint64_t *other, uint32_t after, uint32_t words)
{
    bits[after / 64] ^= other[after / 64] & ~(uint64_t)1 << after % 64;
    for (uint32_t word = after / 64 + 1; word < words; word++)
        bits[word] ^= other[word];
}

static void add_bit_row(struct dense *dense, const struct rows *list, uint32_t row)
{
    uint64_t *bits = dense_bit_row(dense, dense->size);
    trace_row(dense, list, row, bits);
    BITS_FOREACH (position, bits, 0, dense->size) {
        if (!dense->has_pivot[position]) {
            memcpy(dense_bit_row(dense, position), bits, dense->words * sizeof *bits);
            dense->has_pivot[position] = true;
            dense->pivots[dense->rank++] = (struct dense_pivot){list, row, position};
            dense->binary_rank++;
            return;
        }
        add_bits_after(bits, dense_bit_row(dense, position), position, dense->words);
    }
}

/* GF(256) rows */

static bool begin_weighted(struct dense *dense)
{
    if (dense->is_weighted)
        return true;
    size_t size = dense->size;
    if (!BUFFER_RESERVE(dense->order, size) ||
        !BUFFER_RESERVE(dense->byte_rows, (size - dense->rank + 1) * size) ||
        !BUFFER_RESERVE(dense->lanes, dense->peel->columns + 1))
        return false;

    uint32_t with_pivot = 0;
    uint32_t without = dense->rank;
    for (uint32_t position = 0; position < size; position++)
        dense->order[dense->has_pivot[position] ? with_pivot++ : without++] = position;
    dense->is_weighted = true;
    return true;
}

static void add_lanes(struct lanes *sum, struct lanes lanes)
{
    for (size_t lane = 0; lane < LANES; lane++)
        sum->of[lane] ^= lanes.of[lane];
}

/* Hands each column's coefficients on to the columns that its pivot row has. The cost is one XOR
 * for each term, however many columns are inactive. */
static void eliminate_binary_pivots(struct dense *dense)
{
    const struct peel *peel = dense->peel;
    const uint32_t *terms = peel->triangle.terms;
    const uint32_t *inactive = peel->inactive.at;
    struct lanes *lanes = dense->lanes;
    for (uint32_t i = peel->triangle.count, columns = peel->columns; i-- > 0;) {
        struct row row = peel->triangle.at[i];
        struct lanes own = lanes[row.slot];
        for (uint32_t term = row.start; term < row.end; term++)
            add_lanes(&lanes[min_size(terms[term], columns)], own);
    }
    for (uint32_t i = 0; i < dense->binary_rank; i++) {
        uint32_t pivot = dense->order[i];
        struct lanes own = lanes[inactive[pivot]];
        const uint64_t *bits = dense_bit_row(dense, pivot);
        BITS_FOREACH (position, bits, pivot + 1, dense->size)
            add_lanes(&lanes[inactive[position]], own);
    }
}

/* bytes = own * bytes + factor * other */
static void combine(const struct dense *dense, uint8_t *bytes, uint8_t own, uint8_t *other,
                    uint8_t factor, size_t size)
{
    struct rows program = {
        .at = &(struct row){0, 0, 2},
        .terms = (uint32_t[]){0, 1},
        .factors = (uint8_t[]){own, factor},
        .count = 1,
        .weighted = true,
    };
    kernels_run(dense->kernels, &program, (uint8_t *[]){bytes, other}, size);
}

static void add_byte_row(struct dense *dense, uint32_t lane, const struct rows *list, uint32_t row)
{
    uint8_t *bytes = dense_byte_row(dense, dense->size);
    for (uint32_t i = 0; i < dense->size; i++)
        bytes[i] = dense->lanes[dense->peel->inactive.at[dense->order[i]]].of[lane];

    for (uint32_t i = dense->binary_rank; i < dense->size; i++) {
        if (bytes[i] == 0)
            continue;
        uint8_t *stored = dense_byte_row(dense, i);
        uint8_t *rest = bytes + i + 1;
        size_t rest_size = dense->size - i - 1;
        if (!dense->has_pivot[dense->order[i]]) {
            combine(dense, rest, gf256_inverse(bytes[i]), rest, 0, rest_size);
            memcpy(stored, bytes, dense->size);
            dense->has_pivot[dense->order[i]] = true;
            dense->pivots[dense->rank++] = (struct dense_pivot){list, row, i};
            return;
        }
        combine(dense, rest, 1, stored + i + 1, bytes[i], rest_size);
    }
}

static bool add_batch(struct dense *dense, const struct rows *list, const uint32_t *rows,
                      uint32_t count)
{
    if (!begin_weighted(dense))
        return false;
    memset(dense->lanes, 0, (dense->peel->columns + 1) * sizeof *dense->lanes);
    for (uint32_t lane = 0; lane < count; lane++) {
        struct row row = list->at[rows[lane]];
        for (uint32_t term = row.start; term < row.end; term++)
            dense->lanes[list->terms[term]].of[lane] = rows_factor(list, term);
    }
    eliminate_binary_pivots(dense);
    for (uint32_t lane = 0; lane < count && !is_full(dense); lane++)
        add_byte_row(dense, lane, list, rows[lane]);
    return true;
}

bool dense_add_binary(struct dense *dense, const struct rows *list, const uint32_t *rows,
                      uint32_t count)
{
    for (uint32_t i = 0; i < count && !is_full(dense); i += dense->is_weighted ? LANES : 1) {
        if (!dense->is_weighted)
            add_bit_row(dense, list, rows[i]);
        else if (!add_batch(dense, list, rows + i, (uint32_t)min_size(LANES, count - i)))
            return false;
    }
    return true;
}

bool dense_add_weighted(struct dense *dense, const struct rows *list, uint32_t first)
{
    while (first < list->count && !is_full(dense)) {
        uint32_t rows[LANES];
        uint32_t count = 0;
        while (count < LANES && first < list->count)
            rows[count++] = first++;
        if (!add_batch(dense, list, rows, count))
            return false;
    }
    return true;
}

bool dense_add_hdpc(struct dense *dense, const struct precode *precode)
{
    const struct code_shape *shape = &precode->shape;
    if (shape->hdpc_rows == 0 || is_full(dense))
        return true;
    if (!begin_weighted(dense))
        return false;
    memcpy(dense->lanes, precode->hdpc_lanes, shape->columns * sizeof *dense->lanes);
    dense->lanes[shape->columns] = (struct lanes){{0}};
    eliminate_binary_pivots(dense);
    for (uint32_t h = 0; h < shape->hdpc_rows && !is_full(dense); h++)
        add_byte_row(dense, h, NULL, h);
    return true;
}
