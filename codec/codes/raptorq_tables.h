/* The tables of RFC 6330. */
#ifndef CODEC_CODES_RAPTORQ_TABLES_H
#define CODEC_CODES_RAPTORQ_TABLES_H

#include <stdint.h>

/* V0 to V3 of section 5.5. RFC 5053 has the same V0 and V1. */
extern const uint32_t raptorq_v[4][256];

enum {
    RAPTORQ_SIZES = 477
};

/* Table 2 of section 5.6: K', J, S, H and W, by rising K'. */
struct raptorq_size {
    uint16_t k, j, s, h, w;
};

extern const struct raptorq_size raptorq_sizes[RAPTORQ_SIZES];

#endif
