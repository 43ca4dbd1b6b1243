/* The XOR pass shares no code with the library, so that slower kernels cannot flatter the ratio. */
#include "tests/bench/codec.h"

#define XOR_PASS(name, width)                                                                  \
    void name(uint8_t *sums, const uint8_t *rows, const uint32_t *order, uint32_t count)       \
    {                                                                                          \
        typedef uint64_t vector __attribute__((vector_size(width), may_alias));                \
        for (size_t i = 0; i < count; i++) {                                                   \
            vector *sum = (vector *)(sums + i * BENCH_SYMBOL_SIZE);                            \
            const vector *row = (const vector *)(rows + (size_t)order[i] * BENCH_SYMBOL_SIZE); \
            _Pragma("GCC unroll 20") for (size_t j = 0; j < BENCH_SYMBOL_SIZE / (width); j++)  \
                sum[j] ^= row[j];                                                              \
        }                                                                                      \
    }

/* clang-format off */
#ifdef __x86_64__
static __attribute__((target("avx512f"))) XOR_PASS(pass_by_64, 64)
static __attribute__((target("avx2"))) XOR_PASS(pass_by_32, 32)
#endif
static XOR_PASS(pass_by_16, 16)

void bench_xor_pass(uint8_t *sums, const uint8_t *rows, const uint32_t *order, uint32_t count)
{
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512f"))
        pass_by_64(sums, rows, order, count);
    else if (__builtin_cpu_supports("avx2"))
        pass_by_32(sums, rows, order, count);
    else
#endif
        pass_by_16(sums, rows, order, count);
}
/* clang-format on */
