/* A bound on the failure of a parity-check code that nobody has studied: see docs/codes.md. */
#ifndef CODEC_CODES_MATRIX_FAILURE_H
#define CODEC_CODES_MATRIX_FAILURE_H

#include "codec/freshet.h"

/* Fills in the failure model of a finished struct parity, with a bounded amount of work. */
int matrix_measure(struct freshet_code *code);

double matrix_failure(const struct freshet_code *code, uint32_t k, uint32_t received);

#endif
