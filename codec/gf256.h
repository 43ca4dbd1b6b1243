/* GF(256) modulo x^8 + x^4 + x^3 + x^2 + 1, with generator alpha = x. Addition is XOR. */
#ifndef CODEC_GF256_H
#define CODEC_GF256_H

#include <stdint.h>

/* alpha^i, twice over, so that a sum of two logarithms needs no reduction. */
extern const uint8_t gf256_exp[510];
extern const uint8_t gf256_log[256];

/* For each factor: its products with every low and every high nibble, and its matrix for GFNI. */
extern const uint8_t gf256_nibbles[256][2][16];
extern const uint64_t gf256_matrices[256];

enum {
    GF256_ALPHA = 2,
    GF256_ALPHA_TO_8 = 0x1d,
};

static inline uint8_t gf256_alpha_to(uint32_t exponent)
{
    return gf256_exp[exponent % 255];
}

static inline uint8_t gf256_mul(uint8_t a, uint8_t b)
{
    return gf256_nibbles[a][0][b & 15] ^ gf256_nibbles[a][1][b >> 4];
}

/* Not for zero. */
static inline uint8_t gf256_inverse(uint8_t a)
{
    return gf256_exp[255 - gf256_log[a]];
}

#endif
