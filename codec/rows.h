/*
 * A list of sparse rows, which serves as a matrix and as a program.
 *
 * A row's terms are slots: indices into a table of pointers to symbols. As an equation, the terms
 * sum to the symbol in the row's own slot. As a step of a program, their sum is stored there.
 */
#ifndef CODEC_ROWS_H
#define CODEC_ROWS_H

#include "codec/buffer.h"

#include <stdint.h>

struct row {
    uint32_t slot;
    uint32_t start, end; /* of its terms */
};

/* Starts as {0}, or with only `weighted` set. */
struct rows {
    struct row *at;
    uint32_t *terms;
    uint8_t *factors; /* one for each term, if weighted */
    uint32_t count, term_count;
    bool weighted;
};

/* Makes room for this many more. The functions that append rely on it. */
static inline bool rows_reserve(struct rows *rows, size_t count, size_t terms)
{
    terms += rows->term_count;
    return terms <= UINT32_MAX && BUFFER_GROW(rows->at, rows->count + count) &&
           BUFFER_GROW(rows->terms, terms) &&
           (!rows->weighted || BUFFER_GROW(rows->factors, terms));
}

static inline void rows_clear(struct rows *rows)
{
    rows->count = rows->term_count = 0;
}

static inline void rows_free(struct rows *rows)
{
    buffer_free(rows->at);
    buffer_free(rows->terms);
    buffer_free(rows->factors);
}

/* Where the next terms go. */
static inline uint32_t *rows_tail(struct rows *rows)
{
    return rows->terms + rows->term_count;
}

static inline void rows_add_term(struct rows *rows, uint32_t term)
{
    rows->terms[rows->term_count++] = term;
}

static inline void rows_add_weighted_term(struct rows *rows, uint32_t term, uint8_t factor)
{
    rows->terms[rows->term_count] = term;
    rows->factors[rows->term_count] = factor;
    rows->term_count += factor != 0;
}

/* Makes a row of the terms that were added since the last row. */
static inline void rows_close(struct rows *rows, uint32_t slot)
{
    uint32_t start = rows->count ? rows->at[rows->count - 1].end : 0;
    rows->at[rows->count++] = (struct row){slot, start, rows->term_count};
}

static inline uint8_t rows_factor(const struct rows *rows, uint32_t term_index)
{
    return rows->weighted ? rows->factors[term_index] : 1;
}

#endif
