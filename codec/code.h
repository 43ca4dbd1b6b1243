/*
 * How a code describes itself to the solver.
 *
 * A block's code is a matrix whose columns are the unknown intermediate symbols. Static rows (the
 * checks, the padding and the HDPC rows) always sum to zero. A dynamic row sums to the symbol of
 * its ESI. The static rows and the K source symbols must determine every column; static rows may
 * be redundant.
 *
 * To add a code, write its struct code_type in codes/ and give it a row in code.c.
 */
#ifndef CODEC_CODE_H
#define CODEC_CODE_H

#include "codec/buffer.h"
#include "codec/freshet.h"

struct freshet_code {
    const struct code_type *type;
    uint32_t max_k; /* the type's, unless open() knows better */
    void *data;     /* one allocation, made by open() and freed with the code */
};

enum {
    CODE_MAX_HDPC_ROWS = 16
};

/* The matrix for one K. All but code, k, attempt and state are zero when shape() is called. */
struct code_shape {
    const struct freshet_code *code;
    uint32_t k;
    uint32_t attempt; /* see code_type.searches */

    uint32_t columns;
    uint32_t inactive; /* the last this many columns are permanently inactive */
    uint32_t checks;   /* binary static rows, sparse or dense */
    uint32_t padding;  /* static rows that come from padding_row() */

    /*
     * HDPC rows, for the last hdpc_rows columns. With n = columns - hdpc_rows and a running sum
     * U = alpha * U + C[j], each j below n - 1 adds U to the two rows of hdpc_pair(), and j = n - 1
     * adds alpha^(h + hdpc_exponent) * U to every row h. Row h also holds column n + h.
     */
    uint32_t hdpc_rows;
    uint32_t hdpc_exponent;

    void *state; /* the code's own values for this K: see code_shape_state() */
};

/*
 * Both arrays have room for every column of the shape, and a column may appear only once. A binary
 * row leaves the coefficients alone. A weighted row gives one for each of its columns, and zero is
 * allowed. It takes no part in peeling, so it costs about one inactivation unless binary rows
 * settle its columns: a long block should have few.
 */
struct code_row {
    uint32_t *columns;
    uint8_t *coefficients;
    uint32_t count; /* zero on entry */
    bool weighted;  /* false on entry */
};

/* Collects the ones of the checks, in any order. A one that is added twice cancels. */
struct code_checks;
void code_checks_add(struct code_checks *checks, uint32_t check, uint32_t column);

struct code_type {
    const char *name;
    const void *variant; /* tells apart the types that share their functions */
    uint32_t max_k;
    bool systematic;

    /* Source symbol i is column i, and is never copied. Otherwise it is the row of ESI i, and the
     * code must be systematic. If both hold, row() is not asked for the ESIs below K. */
    bool source_is_column;

    /* The shape depends on its attempt, such as a systematic index or the seed of random checks.
     * The solver takes the least attempt for which the source symbols determine every column. */
    bool searches;

    /* At most 2^24. */
    uint32_t (*esi_count)(const struct freshet_code *code, uint32_t k);

    /* Asked only for a valid K, and received >= K. */
    double (*failure)(const struct freshet_code *code, uint32_t k, uint32_t received);

    /* Returns a freshet_status. The other functions must give the same answer every time. */
    int (*shape)(struct code_shape *shape);
    void (*row)(const struct code_shape *shape, uint32_t esi, struct code_row *row);

    /* Optional. open() fills in a new code, and returns a freshet_status. */
    int (*open)(struct freshet_code *code);
    void (*checks)(const struct code_shape *shape, struct code_checks *checks);
    void (*padding_row)(const struct code_shape *shape, uint32_t index, struct code_row *row);
    void (*hdpc_pair)(const struct code_shape *shape, uint32_t column, uint8_t rows[2]);
};

/* Makes a code of a type that need not be in the table. Returns a freshet_status. */
int code_new(struct freshet_code **code, const struct code_type *type);

/* Returns a freshet_status. */
int code_check_block(const struct freshet_code *code, uint32_t k, size_t symbol_size);

static inline bool code_is_prime(uint32_t n)
{
    for (uint32_t divisor = 2; divisor * divisor <= n; divisor++)
        if (n % divisor == 0)
            return false;
    return n >= 2;
}

/* The least prime that is at least n. */
static inline uint32_t code_prime_from(uint32_t n)
{
    while (!code_is_prime(n))
        n++;
    return n;
}

/* For shape(): points shape->state at this many uninitialised bytes. NULL without memory. */
static inline void *code_shape_state(struct code_shape *shape, size_t size)
{
    return buffer_fit(&shape->state, size, 1, false) ? shape->state : NULL;
}

static inline void code_row_add(struct code_row *row, uint32_t column)
{
    row->columns[row->count++] = column;
}

extern const struct code_type code_none, code_raptorq, code_raptor, code_reed_solomon,
    code_lt_hamming, code_mscr, code_mfss, code_dense, code_dense_2_4, code_dense_4_16,
    code_dense_16_256, code_eg_15_7, code_eg_255_175, code_ebch_128_64, code_qr_103_52;

#endif
