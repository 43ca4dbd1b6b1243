/* The symbols in a packet's body, checked against the object that they claim to be part of. */
#ifndef PROTO_RECEIVE_SYMBOLS_H
#define PROTO_RECEIVE_SYMBOLS_H

#include "proto/base.h"
#include "proto/fec.h"

struct symbols {
    uint32_t block; /* counted through all segments */
    uint32_t k;
    uint32_t esi; /* of the first */
    uint32_t symbol_size;
    struct reader reader;
};

/* Fails unless the block exists, the ESIs exist, and every symbol is whole but for padding. */
bool symbols_read(struct symbols *symbols, struct span body, const struct oti *oti,
                  const struct freshet_code *code, uint64_t segment);

/* Empty after the last. */
static inline struct span symbols_next(struct symbols *symbols)
{
    return read_span(&symbols->reader, min64(symbols->reader.left, symbols->symbol_size));
}

#endif
