/*
 * The kernels, written once over a vector type. Each version defines the following, and then
 * includes this file:
 *
 *   TARGET          the attribute that enables its instructions
 *   MIN_WIDTH       narrower strips go to the plain version
 *   struct vector   with vector_zero(), _load(), _store(), _xor() and _times_alpha()
 *   struct tail     with tail_of(), _load() and _store(), for the last 1 to sizeof(vector) bytes
 *   struct factor   with factor_of() and vector_times()
 *
 * Each loop is compiled for every number of vectors, so that its array of sums becomes registers.
 */
#include "codec/gf256.h"
#include "codec/kernels.h"

/* Instrumented or unoptimized copies would gain nothing, and take long to compile. */
#if defined(SANITIZED) || !defined(__OPTIMIZE__)
#define INLINE static inline TARGET
#define LOOP static __attribute__((noinline)) TARGET
#define UNROLL
#else
#define INLINE static inline __attribute__((always_inline)) TARGET
#define LOOP INLINE
#define UNROLL _Pragma("GCC unroll 12")
#endif
#define EACH_VECTOR(i, n) UNROLL for (size_t i = 0; (i) < (n); (i)++)

enum {
    MAX_VECTORS = 12, /* with a few to spare, they fit 16 registers */
    VECTOR_SIZE = sizeof(struct vector),
    MAX_WIDTH = MAX_VECTORS * VECTOR_SIZE / CACHE_LINE * CACHE_LINE,
    TERMS_AHEAD = 24,
    ROWS_AHEAD = 4,
};

/* A strip of n vectors, where n is a constant once the functions are inlined. */
struct window {
    uint8_t *const *slots;
    size_t offset, n;
    struct tail tail;
    bool prefetch;
};

INLINE struct window window_of(struct strip strip, size_t n)
{
    struct tail tail = tail_of(strip.width - (n - 1) * VECTOR_SIZE);
    return (struct window){strip.slots, strip.offset, n, tail, strip.prefetch};
}

INLINE uint8_t *window_symbol(struct window window, uint32_t slot)
{
    uint8_t *symbol = window.slots[slot] + window.offset;
    __asm__("" : "+r"(symbol)); /* or GCC keeps the offset of each vector in a register */
    return symbol;
}

INLINE struct vector window_load(struct window window, const uint8_t *symbol, size_t i)
{
    const uint8_t *at = symbol + i * VECTOR_SIZE;
    return i + 1 < window.n ? vector_load(at) : tail_load(at, window.tail);
}

INLINE void window_store(struct window window, uint32_t slot, const struct vector *sums)
{
    uint8_t *symbol = window_symbol(window, slot);
    size_t last = window.n - 1;
    EACH_VECTOR (i, last)
        vector_store(symbol + i * VECTOR_SIZE, sums[i]);
    tail_store(symbol + last * VECTOR_SIZE, window.tail, sums[last]);
}

INLINE void window_prefetch(struct window window, uint32_t slot)
{
    const uint8_t *symbol = window_symbol(window, slot);
    EACH_VECTOR (line, divide_up(window.n * VECTOR_SIZE, CACHE_LINE))
        __builtin_prefetch(symbol + line * CACHE_LINE);
}

LOOP void sum_loop(const struct rows *program, struct window window)
{
    const uint32_t *terms = program->terms;
    size_t prefetch_end = window.prefetch ? program->term_count : 0;
    for (const struct row *row = program->at, *end = row + program->count; row < end; row++) {
        if (window.prefetch && end - row > ROWS_AHEAD)
            window_prefetch(window, row[ROWS_AHEAD].slot);
        struct vector sums[MAX_VECTORS];
        EACH_VECTOR (i, window.n)
            sums[i] = vector_zero();
        for (size_t term = row->start; term < row->end; term++) {
            if (term + TERMS_AHEAD < prefetch_end)
                window_prefetch(window, terms[term + TERMS_AHEAD]);
            const uint8_t *symbol = window_symbol(window, terms[term]);
            EACH_VECTOR (i, window.n)
                sums[i] = vector_xor(sums[i], window_load(window, symbol, i));
        }
        window_store(window, row->slot, sums);
    }
}

LOOP void weighted_sum_loop(const struct rows *program, struct window window)
{
    for (const struct row *row = program->at, *end = row + program->count; row < end; row++) {
        struct vector sums[MAX_VECTORS];
        EACH_VECTOR (i, window.n)
            sums[i] = vector_zero();
        for (size_t term = row->start; term < row->end; term++) {
            const uint8_t *symbol = window_symbol(window, program->terms[term]);
            struct factor factor = factor_of(program->factors[term]);
            EACH_VECTOR (i, window.n)
                sums[i] = vector_xor(sums[i], vector_times(window_load(window, symbol, i), factor));
        }
        window_store(window, row->slot, sums);
    }
}

LOOP void recur_loop(const struct recurrence *recurrence, struct window window)
{
    struct vector running[MAX_VECTORS];
    struct vector rows[CODE_MAX_HDPC_ROWS * MAX_VECTORS];
    memset(rows, 0, recurrence->rows * window.n * VECTOR_SIZE);
    EACH_VECTOR (i, window.n)
        running[i] = vector_zero();

    const struct recurrence_step *step = recurrence->steps;
    const struct recurrence_step *last = step + recurrence->count - 1;
    for (;; step++) {
        if (window.prefetch && last - step > TERMS_AHEAD)
            window_prefetch(window, step[TERMS_AHEAD].slot);
        const uint8_t *symbol = window_symbol(window, step->slot);
        EACH_VECTOR (i, window.n)
            running[i] = vector_xor(vector_times_alpha(running[i]), window_load(window, symbol, i));
        if (step == last)
            break;
        struct vector *a = rows + step->rows[0] * window.n;
        struct vector *b = rows + step->rows[1] * window.n;
        EACH_VECTOR (i, window.n) {
            a[i] = vector_xor(a[i], running[i]);
            b[i] = vector_xor(b[i], running[i]);
        }
    }

    for (uint32_t h = 0; h < recurrence->rows; h++) {
        struct factor factor = factor_of(gf256_alpha_to(h + recurrence->exponent));
        struct vector *row = rows + h * window.n;
        EACH_VECTOR (i, window.n)
            row[i] = vector_xor(row[i], vector_times(running[i], factor));
        window_store(window, recurrence->first_result + h, row);
    }
}

/* clang-format off */
#define CASE(n, loop, job) \
    case n: loop(job, window_of(strip, n)); break;

#define KERNEL(name, type) \
    static TARGET void name(const type *job, struct strip strip) \
    { \
        if (strip.width < MIN_WIDTH) { \
            kernels_plain.name(job, strip); \
            return; \
        } \
        switch (divide_up(strip.width, VECTOR_SIZE)) { \
            CASE(1, name##_loop, job)  CASE(2, name##_loop, job)  CASE(3, name##_loop, job) \
            CASE(4, name##_loop, job)  CASE(5, name##_loop, job)  CASE(6, name##_loop, job) \
            CASE(7, name##_loop, job)  CASE(8, name##_loop, job)  CASE(9, name##_loop, job) \
            CASE(10, name##_loop, job) CASE(11, name##_loop, job) CASE(12, name##_loop, job) \
        } \
    }

KERNEL(sum, struct rows)
KERNEL(weighted_sum, struct rows)
KERNEL(recur, struct recurrence)
/* clang-format on */

#define KERNELS(name)                                           \
    {                                                           \
        name, is_supported, MAX_WIDTH, sum, weighted_sum, recur \
    }
