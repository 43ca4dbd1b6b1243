/*
 * What the codes of a binary parity-check matrix share.
 *
 * Positions are renumbered so that the code is systematic: first the information positions, then
 * the parity positions. A block of fewer than max_k symbols leaves out the last information
 * positions, which count as zero.
 */
#ifndef CODEC_CODES_PARITY_H
#define CODEC_CODES_PARITY_H

#include "codec/code.h"

enum {
    PARITY_MAX_LENGTH = 4096,
    PARITY_MAX_CHECKS = 4096,
};

struct parity_one {
    uint16_t check, position;
};

/* A code's data. */
struct parity {
    uint32_t length; /* the number of positions */
    uint32_t checks;
    uint32_t rank;
    uint32_t distance; /* fewer erasures than this are always corrected */

    /* A user's matrix fails at most with p^exponent when a share p up to `loss` is erased. */
    double loss, exponent;

    uint32_t count;
    struct parity_one ones[]; /* by rising check */
};

/* Gives the code an empty matrix with room for this many ones. NULL without memory. */
struct parity *parity_create(struct freshet_code *code, size_t capacity);
void parity_add(struct parity *parity, uint32_t check, uint32_t position);

/* After the last one: finds the rank, renumbers the positions and sets max_k. */
int parity_finish(struct freshet_code *code);

uint32_t parity_esi_count(const struct freshet_code *code, uint32_t k);
int parity_shape(struct code_shape *shape);
void parity_row(const struct code_shape *shape, uint32_t esi, struct code_row *row);
void parity_checks(const struct code_shape *shape, struct code_checks *checks);

/* The members that every such struct code_type has. */
#define PARITY_CODE                                                              \
    .systematic = true, .source_is_column = true, .esi_count = parity_esi_count, \
    .shape = parity_shape, .row = parity_row, .checks = parity_checks

#endif
