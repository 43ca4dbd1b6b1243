/* 64 bytes at a time, multiplied by two table lookups. */
#include "codec/gf256.h"
#include "codec/kernels.h"

#ifdef __x86_64__

#define TARGET __attribute__((target("avx512f,avx512bw")))

#include "codec/kernels/vector512.h"

static inline TARGET struct vector vector_times_alpha(struct vector v)
{
    __m512i reduction = _mm512_maskz_set1_epi8(_mm512_movepi8_mask(v.bytes), GF256_ALPHA_TO_8);
    return (struct vector){_mm512_xor_si512(_mm512_add_epi8(v.bytes, v.bytes), reduction)};
}

struct factor {
    __m512i low, high;
};

static inline TARGET struct factor factor_of(uint8_t value)
{
    const __m128i *tables = (const __m128i *)gf256_nibbles[value];
    return (struct factor){_mm512_broadcast_i32x4(_mm_loadu_si128(tables)),
                           _mm512_broadcast_i32x4(_mm_loadu_si128(tables + 1))};
}

static inline TARGET struct vector vector_times(struct vector v, struct factor factor)
{
    __m512i nibble = _mm512_set1_epi8(15);
    __m512i low = _mm512_and_si512(v.bytes, nibble);
    __m512i high = _mm512_and_si512(_mm512_srli_epi64(v.bytes, 4), nibble);
    return (struct vector){_mm512_xor_si512(_mm512_shuffle_epi8(factor.low, low),
                                            _mm512_shuffle_epi8(factor.high, high))};
}

static bool is_supported(void)
{
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw");
}

#include "codec/kernels/loops.h"

const struct kernels kernels_avx512 = KERNELS("avx512");
#endif
