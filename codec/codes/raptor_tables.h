/* The table of RFC 5053. Its V0 and V1 are those of RFC 6330. */
#ifndef CODEC_CODES_RAPTOR_TABLES_H
#define CODEC_CODES_RAPTOR_TABLES_H

#include <stdint.h>

enum {
    RAPTOR_MIN_K = 4,
    RAPTOR_MAX_K = 8192,
};

/* J(K) of section 5.7, from RAPTOR_MIN_K on. */
extern const uint16_t raptor_systematic_index[RAPTOR_MAX_K - RAPTOR_MIN_K + 1];

#endif
