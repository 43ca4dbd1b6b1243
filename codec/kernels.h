/*
 * The loops that touch symbols, in one version for each instruction set.
 *
 * A kernel works on a strip: the same few cache lines of every symbol. A strip fits the vector
 * registers, so a row is summed there and stored once. Symbols need no alignment, and no byte
 * outside the strip is read or written.
 */
#ifndef CODEC_KERNELS_H
#define CODEC_KERNELS_H

#include "codec/code.h"
#include "codec/rows.h"

struct strip {
    uint8_t *const *slots;
    size_t offset; /* into each slot's symbol */
    size_t width;  /* from 1 to the kernels' max_width */
    bool prefetch; /* the symbols are unlikely to be in the cache */
};

/* The running sum of struct code_shape, over the symbols in the slots of `steps`. */
struct recurrence {
    struct recurrence_step {
        uint32_t slot;
        uint8_t rows[2]; /* unused in the last step */
    } * steps;
    uint32_t count;
    uint32_t rows, exponent;
    uint32_t first_result; /* row h is stored in this slot + h */
};

struct kernels {
    const char *name;
    bool (*is_supported)(void);
    size_t max_width; /* a multiple of the cache line */

    /* Run the rows in order. A row may have its own slot among its terms. */
    void (*sum)(const struct rows *program, struct strip strip);
    void (*weighted_sum)(const struct rows *program, struct strip strip);

    void (*recur)(const struct recurrence *recurrence, struct strip strip);
};

/* The versions that this CPU can run, the best first and plain C last, and then NULL. */
const struct kernels *kernels_at(size_t index);

/* Runs a binary or weighted program on any width, strip by strip. */
void kernels_run(const struct kernels *kernels, const struct rows *program, uint8_t *const *slots,
                 size_t width);

/* The first of the equal strips in which to work on this many symbols, without its slots. */
struct strip kernels_first_strip(const struct kernels *kernels, size_t symbols, size_t symbol_size);

/* For tests and benchmarks. Encoders and decoders start with kernels_at(0). */
void encoder_set_kernels(struct freshet_encoder *encoder, const struct kernels *kernels);
void decoder_set_kernels(struct freshet_decoder *decoder, const struct kernels *kernels);

extern const struct kernels kernels_plain, kernels_ssse3, kernels_avx2, kernels_avx512,
    kernels_gfni, kernels_neon;

static inline size_t min_size(size_t a, size_t b)
{
    return a < b ? a : b;
}

/* Leaves a width of 0 after the last strip. */
static inline void strip_advance(struct strip *strip, size_t symbol_size)
{
    strip->offset += strip->width;
    strip->width = min_size(strip->width, symbol_size - strip->offset);
}

static inline size_t divide_up(size_t a, size_t b)
{
    return a / b + (a % b != 0);
}

#endif
