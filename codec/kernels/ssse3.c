/* 16 bytes at a time, multiplied by two table lookups. */
#include "codec/gf256.h"
#include "codec/kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#define TARGET __attribute__((target("ssse3")))

struct vector {
    __m128i bytes;
};

static inline TARGET struct vector vector_zero(void)
{
    return (struct vector){_mm_setzero_si128()};
}

static inline TARGET struct vector vector_load(const uint8_t *at)
{
    return (struct vector){_mm_loadu_si128((const __m128i *)at)};
}

static inline TARGET void vector_store(uint8_t *at, struct vector v)
{
    _mm_storeu_si128((__m128i *)at, v.bytes);
}

static inline TARGET struct vector vector_xor(struct vector a, struct vector b)
{
    return (struct vector){_mm_xor_si128(a.bytes, b.bytes)};
}

static inline TARGET struct vector vector_times_alpha(struct vector v)
{
    __m128i overflows = _mm_cmpgt_epi8(_mm_setzero_si128(), v.bytes);
    __m128i reduction = _mm_and_si128(overflows, _mm_set1_epi8(GF256_ALPHA_TO_8));
    return (struct vector){_mm_xor_si128(_mm_add_epi8(v.bytes, v.bytes), reduction)};
}

struct factor {
    __m128i low, high;
};

static inline TARGET struct factor factor_of(uint8_t value)
{
    const __m128i *tables = (const __m128i *)gf256_nibbles[value];
    return (struct factor){_mm_loadu_si128(tables), _mm_loadu_si128(tables + 1)};
}

static inline TARGET struct vector vector_times(struct vector v, struct factor factor)
{
    __m128i nibble = _mm_set1_epi8(15);
    __m128i low = _mm_and_si128(v.bytes, nibble);
    __m128i high = _mm_and_si128(_mm_srli_epi64(v.bytes, 4), nibble);
    return (struct vector){
        _mm_xor_si128(_mm_shuffle_epi8(factor.low, low), _mm_shuffle_epi8(factor.high, high))};
}

#include "codec/kernels/overlap.h"

static bool is_supported(void)
{
    return __builtin_cpu_supports("ssse3");
}

#include "codec/kernels/loops.h"

const struct kernels kernels_ssse3 = KERNELS("ssse3");
#endif
