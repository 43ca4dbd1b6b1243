/* What the parts of the codec's benchmark share. */
#ifndef TESTS_BENCH_CODEC_H
#define TESTS_BENCH_CODEC_H

#include "codec/freshet.h"

struct bench {
    const char *pattern;
    uint32_t k;
    size_t size; /* of a symbol */
    uint64_t random;

    struct freshet_code *code;
    struct freshet_encoder *encoder;
    struct freshet_decoder *decoder;

    uint8_t *symbols;       /* those of the first 2 K + BENCH_POOL ESIs, so the block comes first */
    uint8_t *output;        /* room for a block */
    uint32_t *esis;         /* see bench_draw_esis() */
    const uint8_t **places; /* where the symbol of each of those lies */
};

enum {
    BENCH_SPARE = 32,
    BENCH_POOL = 1000,
};

/* This thread's CPU time in seconds, which other processes disturb less than the wall clock. */
double bench_now(void);

/* Ends the program unless the condition holds. */
void bench_require(bool condition, const char *what);

/* The ESIs in the order of arrival: the source symbols that survive a new random loss of this many,
 * and then as many repair symbols and BENCH_SPARE more, chosen at random. */
void bench_draw_esis(struct bench *bench, uint32_t lost);

/* An operation runs once, checks its result, and returns the seconds that count. */
double bench_lcrq_encode(struct bench *bench);
double bench_lcrq_decode(struct bench *bench);

/* The yardstick: rows[order[i]] is added to sums[i], with the widest vectors of this CPU. The rows
 * are BENCH_SYMBOL_SIZE bytes long, and aligned. */
enum {
    BENCH_SYMBOL_SIZE = 1280
};

void bench_xor_pass(uint8_t *sums, const uint8_t *rows, const uint32_t *order, uint32_t count);

#endif
