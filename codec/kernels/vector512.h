/* The 64-byte vector that the AVX-512 and GFNI versions share. Its tail is masked. */
#include <immintrin.h>

enum {
    MIN_WIDTH = 1
};

struct vector {
    __m512i bytes;
};

static inline TARGET struct vector vector_zero(void)
{
    return (struct vector){_mm512_setzero_si512()};
}

static inline TARGET struct vector vector_load(const uint8_t *at)
{
    return (struct vector){_mm512_loadu_si512(at)};
}

static inline TARGET void vector_store(uint8_t *at, struct vector v)
{
    _mm512_storeu_si512(at, v.bytes);
}

static inline TARGET struct vector vector_xor(struct vector a, struct vector b)
{
    return (struct vector){_mm512_xor_si512(a.bytes, b.bytes)};
}

struct tail {
    __mmask64 mask;
};

static inline struct tail tail_of(size_t size)
{
    return (struct tail){UINT64_MAX >> (sizeof(struct vector) - size)};
}

static inline TARGET struct vector tail_load(const uint8_t *at, struct tail tail)
{
    return (struct vector){_mm512_maskz_loadu_epi8(tail.mask, at)};
}

static inline TARGET void tail_store(uint8_t *at, struct tail tail, struct vector v)
{
    _mm512_mask_storeu_epi8(at, tail.mask, v.bytes);
}
