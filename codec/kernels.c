#include "codec/kernels.h"

enum {
    LINES_IN_L2 = (1 << 20) / CACHE_LINE,
    LINES_IF_LARGE = 8,
};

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
    struct strip strip = {.slots = slots, .width = min_size(kernels->max_width, width)};
    for (; strip.width; strip_advance(&strip, width))
        (program->weighted ? kernels->weighted_sum : kernels->sum)(program, strip);
}

/* Each strip costs a walk through the program, but a narrow one keeps more symbols in the cache. */
struct strip kernels_first_strip(const struct kernels *kernels, size_t symbols, size_t symbol_size)
{
    size_t lines = divide_up(symbol_size, CACHE_LINE);
    size_t most = min_size(lines, kernels->max_width / CACHE_LINE);
    bool is_large = symbols * most > LINES_IN_L2;
    size_t strips = divide_up(lines, is_large ? min_size(most, LINES_IF_LARGE) : most);
    size_t width = min_size(divide_up(lines, strips) * CACHE_LINE, symbol_size);
    return (struct strip){.width = width, .prefetch = is_large};
}
