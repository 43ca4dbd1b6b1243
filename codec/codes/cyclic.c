/* The built-in parity-check codes, whose checks are shifts of one row. */
#include "codec/codes/parity.h"

struct cyclic {
    uint32_t cycle, shifts;
    uint32_t distance;
    uint32_t safe_when_shortened; /* if not 0, failure() holds for only this many erasures */
    bool extended;                /* one more position, and a first check of all of them */
    uint32_t tap_count;
    uint8_t taps[52];
};

static const struct cyclic eg_15_7 = {
    .cycle = 15,
    .shifts = 8,
    .distance = 5,
    .tap_count = 4,
    .taps = {0, 1, 3, 7},
};

static const struct cyclic eg_255_175 = {
    .cycle = 255,
    .shifts = 80,
    .distance = 17,
    .safe_when_shortened = 40, /* a run of 45 across the left-out positions can hold a codeword */
    .tap_count = 16,
    .taps = {0, 18, 26, 32, 56, 61, 97, 106, 110, 113, 125, 150, 152, 172, 173, 183},
};

static const struct cyclic ebch_128_64 = {
    .cycle = 127,
    .shifts = 63,
    .distance = 22,
    .extended = true,
    .tap_count = 34,
    .taps = {0,  2,  4,  5,  6,  8,  9,  13, 14, 16, 17, 18, 20, 24, 25, 27, 29,
             30, 34, 35, 36, 37, 38, 39, 40, 43, 44, 52, 53, 57, 58, 60, 62, 64},
};

/* Zero and the quadratic residues of 103. */
static const struct cyclic qr_103_52 = {
    .cycle = 103,
    .shifts = 103,
    .distance = 19,
    .tap_count = 52,
    .taps = {0,  1,  2,  4,  7,  8,  9,  13, 14, 15, 16, 17, 18, 19, 23, 25, 26, 28,
             29, 30, 32, 33, 34, 36, 38, 41, 46, 49, 50, 52, 55, 56, 58, 59, 60, 61,
             63, 64, 66, 68, 72, 76, 79, 81, 82, 83, 91, 92, 93, 97, 98, 100},
};

static void add_shifts(struct parity *parity, const struct cyclic *cyclic)
{
    for (uint32_t shift = 0; shift < cyclic->shifts; shift++) {
        for (uint32_t i = 0; i < cyclic->tap_count; i++) {
            uint32_t position = cyclic->taps[i] + shift;
            position -= position < cyclic->cycle ? 0 : cyclic->cycle;
            parity_add(parity, cyclic->extended + shift, position);
        }
    }
}

static int open_cyclic(struct freshet_code *code)
{
    const struct cyclic *cyclic = code->type->variant;
    uint32_t overall = cyclic->extended ? cyclic->cycle + 1 : 0;
    struct parity *parity = parity_create(code, overall + cyclic->shifts * cyclic->tap_count);
    if (!parity)
        return FRESHET_ERROR_MEMORY;
    parity->distance = cyclic->distance;
    for (uint32_t position = 0; position < overall; position++)
        parity_add(parity, 0, position);
    add_shifts(parity, cyclic);
    return parity_finish(code);
}

/* choose(erasures, distance) / choose(rank, distance): certain failure at K symbols, and from there
 * the slowest fall that a codeword can have, which is that of the lightest. */
static double failure(const struct freshet_code *code, uint32_t k, uint32_t received)
{
    const struct parity *parity = code->data;
    if (received + parity->distance > k + parity->rank)
        return 0;
    uint32_t erasures = k + parity->rank - received;
    const struct cyclic *cyclic = code->type->variant;
    if (k < code->max_k && cyclic->safe_when_shortened && erasures > cyclic->safe_when_shortened)
        return 1;
    double chance = 1;
    for (uint32_t i = 0; i < parity->distance; i++)
        chance *= (double)(erasures - i) / (parity->rank - i);
    return chance;
}

#define CYCLIC(code_name, cyclic)                                                           \
    {                                                                                       \
        .name = (code_name), .variant = &(cyclic), .open = open_cyclic, .failure = failure, \
        PARITY_CODE                                                                         \
    }

const struct code_type code_eg_15_7 = CYCLIC("eg-15-7", eg_15_7);
const struct code_type code_eg_255_175 = CYCLIC("eg-255-175", eg_255_175);
const struct code_type code_ebch_128_64 = CYCLIC("ebch-128-64", ebch_128_64);
const struct code_type code_qr_103_52 = CYCLIC("qr-103-52", qr_103_52);
