/* The symbols in a packet's body, checked against the object that they claim to be part of. */
#ifndef PROTO_RECEIVE_PAYLOAD_H
#define PROTO_RECEIVE_PAYLOAD_H

#include "proto/base.h"
#include "proto/fec.h"

struct payload {
    uint32_t block; /* counted through all segments */
    uint32_t k;
    uint32_t esi; /* of the first */
    uint32_t symbol_size;
    struct reader reader;
};

/* Fails unless the block exists, the ESIs exist, and every symbol is whole but for padding. */
bool payload_read(struct payload *payload, struct span body, const struct oti *oti,
                  const struct freshet_code *code, uint64_t segment);

/* Empty after the last. */
static inline struct span payload_next_symbol(struct payload *payload)
{
    return read_span(&payload->reader, min64(payload->reader.left, payload->symbol_size));
}

#endif
