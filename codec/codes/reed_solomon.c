/*
 * Reed-Solomon over GF(256) (RFC 5510, section 8).
 *
 * The RFC's generator matrix evaluates at alpha^ESI the polynomial that has source symbol i as its
 * value at alpha^i. Lagrange's formula gives a column of it without inverting anything.
 */
#include "codec/code.h"
#include "codec/gf256.h"

enum {
    LENGTH = 255
};

static uint32_t log_of_difference(uint32_t i, uint32_t j)
{
    return gf256_log[gf256_exp[i] ^ gf256_exp[j]];
}

/* The logarithm of the product of alpha^j - alpha^i, over every i below K but j. */
static uint32_t log_of_product(uint32_t k, uint32_t j)
{
    uint32_t sum = 0;
    for (uint32_t i = 0; i < k; i++)
        if (i != j)
            sum += log_of_difference(i, j);
    return sum % LENGTH;
}

static int lay_out(struct code_shape *shape)
{
    uint8_t *denominators = code_shape_state(shape, shape->k);
    if (!denominators)
        return FRESHET_ERROR_MEMORY;
    for (uint32_t i = 0; i < shape->k; i++)
        denominators[i] = log_of_product(shape->k, i);
    shape->columns = shape->k;
    return FRESHET_OK;
}

static void repair_row(const struct code_shape *shape, uint32_t esi, struct code_row *row)
{
    const uint8_t *denominators = shape->state;
    uint32_t numerator = log_of_product(shape->k, esi) + 2 * LENGTH;
    row->weighted = true;
    for (uint32_t i = 0; i < shape->k; i++) {
        row->coefficients[i] =
            gf256_alpha_to(numerator - log_of_difference(i, esi) - denominators[i]);
        code_row_add(row, i);
    }
}

static uint32_t esi_count(const struct freshet_code *code, uint32_t k)
{
    (void)code, (void)k;
    return LENGTH;
}

static double failure(const struct freshet_code *code, uint32_t k, uint32_t received)
{
    (void)code, (void)k, (void)received;
    return 0;
}

const struct code_type code_reed_solomon = {
    .name = "reed-solomon",
    .max_k = LENGTH,
    .systematic = true,
    .source_is_column = true,
    .esi_count = esi_count,
    .failure = failure,
    .shape = lay_out,
    .row = repair_row,
};
