/* 32 bytes at a time, multiplied by two table lookups. */
#include "codec/gf256.h"
#include "codec/kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#define TARGET __attribute__((target("avx2")))

struct vector {
    __m256i bytes;
};

static inline TARGET struct vector vector_zero(void)
{
    return (struct vector){_mm256_setzero_si256()};
}

static inline TARGET struct vector vector_load(const uint8_t *at)
{
    return (struct vector){_mm256_loadu_si256((const __m256i *)at)};
}

static inline TARGET void vector_store(uint8_t *at, struct vector v)
{
    _mm256_storeu_si256((__m256i *)at, v.bytes);
}

static inline TARGET struct vector vector_xor(struct vector a, struct vector b)
{
    return (struct vector){_mm256_xor_si256(a.bytes, b.bytes)};
}

static inline TARGET struct vector vector_times_alpha(struct vector v)
{
    __m256i overflows = _mm256_cmpgt_epi8(_mm256_setzero_si256(), v.bytes);
    __m256i reduction = _mm256_and_si256(overflows, _mm256_set1_epi8(GF256_ALPHA_TO_8));
    return (struct vector){_mm256_xor_si256(_mm256_add_epi8(v.bytes, v.bytes), reduction)};
}

struct factor {
    __m256i low, high;
};

static inline TARGET struct factor factor_of(uint8_t value)
{
    const __m128i *tables = (const __m128i *)gf256_nibbles[value];
    return (struct factor){_mm256_broadcastsi128_si256(_mm_loadu_si128(tables)),
                           _mm256_broadcastsi128_si256(_mm_loadu_si128(tables + 1))};
}

static inline TARGET struct vector vector_times(struct vector v, struct factor factor)
{
    __m256i nibble = _mm256_set1_epi8(15);
    __m256i low = _mm256_and_si256(v.bytes, nibble);
    __m256i high = _mm256_and_si256(_mm256_srli_epi64(v.bytes, 4), nibble);
    return (struct vector){_mm256_xor_si256(_mm256_shuffle_epi8(factor.low, low),
                                            _mm256_shuffle_epi8(factor.high, high))};
}

#include "codec/kernels/overlap.h"

static bool is_supported(void)
{
    return __builtin_cpu_supports("avx2");
}

#include "codec/kernels/loops.h"

const struct kernels kernels_avx2 = KERNELS("avx2");
#endif
