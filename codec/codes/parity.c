#include "codec/codes/parity.h"

#include <stdlib.h>

enum {
    WORDS = PARITY_MAX_LENGTH / 64
};

struct bit_row {
    uint64_t words[WORDS];
};

struct parity *parity_create(struct freshet_code *code, size_t capacity)
{
    code->data = calloc(1, sizeof(struct parity) + capacity * sizeof(struct parity_one));
    return code->data;
}

void parity_add(struct parity *parity, uint32_t check, uint32_t position)
{
    parity->ones[parity->count++] = (struct parity_one){check, position};
    parity->checks = check + 1;
    if (position >= parity->length)
        parity->length = position + 1;
}

static bool has_bit(const struct bit_row *row, uint32_t position)
{
    return row->words[position / 64] >> position % 64 & 1;
}

/* basis[p] is empty, or a sum of checks whose highest position is p. Returns the gain in rank. */
static uint32_t extend_basis(struct bit_row *basis, struct bit_row *row)
{
    for (uint32_t words = WORDS; words > 0; words--) {
        while (row->words[words - 1]) {
            uint32_t highest = words * 64 - 1 - __builtin_clzll(row->words[words - 1]);
            if (!has_bit(&basis[highest], highest)) {
                basis[highest] = *row;
                return 1;
            }
            for (uint32_t i = 0; i < words; i++)
                row->words[i] ^= basis[highest].words[i];
        }
    }
    return 0;
}

static void find_basis(struct parity *parity, struct bit_row *basis)
{
    for (uint32_t check = 0, i = 0; check < parity->checks; check++) {
        struct bit_row row = {{0}};
        for (; i < parity->count && parity->ones[i].check == check; i++)
            row.words[parity->ones[i].position / 64] |= 1ULL << parity->ones[i].position % 64;
        parity->rank += extend_basis(basis, &row);
    }
}

static void renumber(struct parity *parity, const struct bit_row *basis)
{
    uint16_t numbers[PARITY_MAX_LENGTH];
    uint32_t next_information = 0;
    uint32_t next_parity = parity->length - parity->rank;
    for (uint32_t p = 0; p < parity->length; p++)
        numbers[p] = has_bit(&basis[p], p) ? next_parity++ : next_information++;
    for (uint32_t i = 0; i < parity->count; i++)
        parity->ones[i].position = numbers[parity->ones[i].position];
}

int parity_finish(struct freshet_code *code)
{
    struct parity *parity = code->data;
    struct bit_row *basis = calloc(parity->length, sizeof *basis);
    if (!basis)
        return FRESHET_ERROR_MEMORY;
    find_basis(parity, basis);
    renumber(parity, basis);
    free(basis);
    code->max_k = parity->length - parity->rank;
    return code->max_k ? FRESHET_OK : FRESHET_ERROR_MATRIX_RANK;
}

uint32_t parity_esi_count(const struct freshet_code *code, uint32_t k)
{
    const struct parity *parity = code->data;
    return k + parity->rank;
}

int parity_shape(struct code_shape *shape)
{
    const struct parity *parity = shape->code->data;
    shape->columns = shape->k + parity->rank;
    shape->checks = parity->checks;
    return FRESHET_OK;
}

void parity_row(const struct code_shape *shape, uint32_t esi, struct code_row *row)
{
    (void)shape;
    code_row_add(row, esi);
}

/* The checks stay as they were given, redundant or not: methods A and B depend on their form. */
void parity_checks(const struct code_shape *shape, struct code_checks *checks)
{
    const struct parity *parity = shape->code->data;
    uint32_t max_k = shape->code->max_k;
    for (uint32_t i = 0; i < parity->count; i++) {
        struct parity_one one = parity->ones[i];
        if (one.position < shape->k)
            code_checks_add(checks, one.check, one.position);
        else if (one.position >= max_k)
            code_checks_add(checks, one.check, one.position - max_k + shape->k);
    }
}
