#include "codec/kernels.h"

static const struct kernels *const versions[] = {
#if defined(__x86_64__)
    &kernels_gfni,  &kernels_avx512, &kernels_avx2, &kernels_ssse3,
#elif defined(__aarch64__)
    &kernels_neon,
#endif
    &kernels_plain,
};

const struct kernels *kernels_at(size_t index)
{
    for (size_t i = 0; i < sizeof versions / sizeof versions[0]; i++)
        if (versions[i]->is_supported() && index-- == 0)
            return versions[i];
    return NULL;
}

void kernels_run(const struct kernels *kernels, const struct rows *program, uint8_t *const *slots,
                 size_t width)
{
    for (size_t offset = 0; offset < width; offset += kernels->max_width) {
        struct strip strip = {slots, offset, min_size(kernels->max_width, width - offset)};
        (program->weighted ? kernels->weighted_sum : kernels->sum)(program, strip);
    }
}

size_t kernels_strip_width(const struct kernels *kernels, size_t symbol_size, size_t limit)
{
    size_t lines = divide_up(symbol_size, CACHE_LINE);
    size_t strips = divide_up(lines, min_size(limit, kernels->max_width) / CACHE_LINE);
    return divide_up(lines, strips) * CACHE_LINE;
}
