/* 16 bytes at a time on AArch64, multiplied by two table lookups. */
#include "codec/gf256.h"
#include "codec/kernels.h"

#ifdef __aarch64__
#include <arm_neon.h>

#define TARGET

struct vector {
    uint8x16_t bytes;
};

static inline struct vector vector_zero(void)
{
    return (struct vector){vdupq_n_u8(0)};
}

static inline struct vector vector_load(const uint8_t *at)
{
    return (struct vector){vld1q_u8(at)};
}

static inline void vector_store(uint8_t *at, struct vector v)
{
    vst1q_u8(at, v.bytes);
}

static inline struct vector vector_xor(struct vector a, struct vector b)
{
    return (struct vector){veorq_u8(a.bytes, b.bytes)};
}

static inline struct vector vector_times_alpha(struct vector v)
{
    uint8x16_t overflows = vcltzq_s8(vreinterpretq_s8_u8(v.bytes));
    uint8x16_t reduction = vandq_u8(overflows, vdupq_n_u8(GF256_ALPHA_TO_8));
    return (struct vector){veorq_u8(vshlq_n_u8(v.bytes, 1), reduction)};
}

struct factor {
    uint8x16_t low, high;
};

static inline struct factor factor_of(uint8_t value)
{
    return (struct factor){vld1q_u8(gf256_nibbles[value][0]), vld1q_u8(gf256_nibbles[value][1])};
}

static inline struct vector vector_times(struct vector v, struct factor factor)
{
    uint8x16_t low = vqtbl1q_u8(factor.low, vandq_u8(v.bytes, vdupq_n_u8(15)));
    uint8x16_t high = vqtbl1q_u8(factor.high, vshrq_n_u8(v.bytes, 4));
    return (struct vector){veorq_u8(low, high)};
}

#include "codec/kernels/overlap.h"

static bool is_supported(void)
{
    return true;
}

#include "codec/kernels/loops.h"

const struct kernels kernels_neon = KERNELS("neon");
#endif
