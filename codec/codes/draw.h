/* The random numbers of lt-hamming, mfss and dense. They are wire format: see docs/codes.md. */
#ifndef CODEC_CODES_DRAW_H
#define CODEC_CODES_DRAW_H

#include "codec/code.h"

/* SplitMix64. Any state is a valid seed. */
struct draw {
    uint64_t state;
};

enum {
    DRAW_ESI_COUNT = 1 << 24
};

/* The numbers for one row. Indices from DRAW_ESI_COUNT on are free for the static rows. */
static inline struct draw draw_start(uint32_t k, uint32_t index)
{
    return (struct draw){(uint64_t)k << 32 | index};
}

static inline uint64_t draw_next(struct draw *draw)
{
    uint64_t z = draw->state += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return z ^ z >> 31;
}

static inline uint32_t draw_below(struct draw *draw, uint32_t limit)
{
    return (draw_next(draw) >> 32) * limit >> 32;
}

/* Writes `count` different values below `limit`, which is at least `count`. */
void draw_distinct(struct draw *draw, uint32_t limit, uint32_t count, uint32_t *values);

/* Picks an index by its weight. Entry i of `sums` is the sum of the weights up to and with i. */
uint32_t draw_weighted(struct draw *draw, const uint32_t *sums, uint32_t count);

/* DRAW_ESI_COUNT, as a code_type.esi_count. */
uint32_t draw_esi_count(const struct freshet_code *code, uint32_t k);

#endif
