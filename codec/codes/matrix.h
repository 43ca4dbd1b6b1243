/* The two steps of freshet_code_from_matrix(), for a caller that cannot wait for the second. */
#ifndef CODEC_CODES_MATRIX_H
#define CODEC_CODES_MATRIX_H

#include <stdatomic.h>

#include "codec/freshet.h"

/* Takes time in proportion to the text. The code is as yet good only for its name, for whether it
 * is systematic, and to be freed. */
int matrix_read(struct freshet_code **code, const char *text, size_t size, size_t *line);

/* May take seconds. A code for which it fails or is cancelled is good for no more than before.
 * `cancel` may be NULL. */
int matrix_prepare(struct freshet_code *code, const atomic_bool *cancel);

#endif
