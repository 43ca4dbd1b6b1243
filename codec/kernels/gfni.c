/* 64 bytes at a time, multiplied as a bit matrix: GFNI's own product is in another field. */
#include "codec/gf256.h"
#include "codec/kernels.h"

#ifdef __x86_64__

#define TARGET __attribute__((target("avx512f,avx512bw,gfni")))

#include "codec/kernels/vector512.h"

struct factor {
    __m512i matrix;
};

static inline TARGET struct factor factor_of(uint8_t value)
{
    __m512i matrix = _mm512_set1_epi64((long long)gf256_matrices[value]);
    __asm__("" : "+v"(matrix)); /* Clang 14 miscodes its address as a broadcast operand */
    return (struct factor){matrix};
}

static inline TARGET struct vector vector_times(struct vector v, struct factor factor)
{
    return (struct vector){_mm512_gf2p8affine_epi64_epi8(v.bytes, factor.matrix, 0)};
}

static inline TARGET struct vector vector_times_alpha(struct vector v)
{
    return vector_times(v, factor_of(GF256_ALPHA));
}

static bool is_supported(void)
{
    return kernels_avx512.is_supported() && __builtin_cpu_supports("gfni");
}

#include "codec/kernels/loops.h"

const struct kernels kernels_gfni = KERNELS("gfni");
#endif
