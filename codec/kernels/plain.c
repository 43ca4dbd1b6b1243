/* Plain C, with the eight bytes of a word as its vector. */
#include "codec/gf256.h"
#include "codec/kernels.h"

#define TARGET

enum {
    MIN_WIDTH = 1
};

static const uint64_t low_bits = 0x0101010101010101;

struct vector {
    uint64_t bytes;
};

static inline struct vector vector_zero(void)
{
    return (struct vector){0};
}

static inline struct vector vector_load(const uint8_t *at)
{
    struct vector v;
    memcpy(&v, at, sizeof v);
    return v;
}

static inline void vector_store(uint8_t *at, struct vector v)
{
    memcpy(at, &v, sizeof v);
}

static inline struct vector vector_xor(struct vector a, struct vector b)
{
    return (struct vector){a.bytes ^ b.bytes};
}

static inline struct vector vector_times_alpha(struct vector v)
{
    uint64_t overflows = v.bytes >> 7 & low_bits;
    return (struct vector){(v.bytes << 1 & ~low_bits) ^ overflows * GF256_ALPHA_TO_8};
}

struct factor {
    const uint8_t *times_bit; /* its product with each bit of a byte */
};

static inline struct factor factor_of(uint8_t value)
{
    static const uint8_t zeros[8];
    return (struct factor){value ? gf256_exp + gf256_log[value] : zeros};
}

static struct vector vector_times(struct vector v, struct factor factor)
{
    uint64_t product = 0;
#pragma GCC unroll 8
    for (int bit = 0; bit < 8; bit++)
        product ^= (v.bytes >> bit & low_bits) * factor.times_bit[bit];
    return (struct vector){product};
}

struct tail {
    size_t size;
};

static inline struct tail tail_of(size_t size)
{
    return (struct tail){size};
}

static inline struct vector tail_load(const uint8_t *at, struct tail tail)
{
    if (tail.size == sizeof(struct vector))
        return vector_load(at);
    struct vector v = {0};
    for (size_t i = 0; i < tail.size; i++)
        v.bytes |= (uint64_t)at[i] << 8 * i;
    return v;
}

static inline void tail_store(uint8_t *at, struct tail tail, struct vector v)
{
    if (tail.size == sizeof v)
        vector_store(at, v);
    else
        for (size_t i = 0; i < tail.size; i++)
            at[i] = (uint8_t)(v.bytes >> 8 * i);
}

static bool is_supported(void)
{
    return true;
}

#include "codec/kernels/loops.h"

const struct kernels kernels_plain = KERNELS("plain");
