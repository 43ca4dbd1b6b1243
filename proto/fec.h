/* How each code appears on the wire (RFC 5052): its IDs, FEC Payload ID and OTI. */
#ifndef PROTO_FEC_H
#define PROTO_FEC_H

#include "codec/freshet.h"
#include "proto/base.h"
#include "proto/bytes.h"

enum fec_encoding_id {
    FEC_NO_CODE = 0,
    FEC_RAPTOR = 1,
    FEC_REED_SOLOMON = 5,
    FEC_RAPTORQ = 6,
    FEC_UNDER_SPECIFIED = 128,
};

enum {
    FEC_MAX_BLOCKS = 1 << 24, /* in a file, over all its segments */
    FEC_MAX_SYMBOL_SIZE = UINT16_MAX,
    SCHEME_INFO_SIZE = 4,
};

#define FEC_MAX_LENGTH ((UINT64_C(1) << 48) - 1)

struct scheme {
    const char *name; /* as the codec knows it */
    uint8_t encoding_id;
    uint16_t instance_id;
    uint8_t sbn_bytes;
    uint8_t esi_bytes;
    uint32_t max_blocks; /* in one object */
    bool groups_symbols; /* a packet may carry several */
    uint32_t max_k;      /* the code of a matrix has a lower limit of its own */
};

/* NULL if there is none. The instance ID counts only for an under-specified encoding ID. */
const struct scheme *scheme_by_name(const char *name);
const struct scheme *scheme_by_id(uint8_t encoding_id, uint16_t instance_id);

/* Whether its OTI states Z, N and Al. The others state a maximum block length, and N = Al = 1. */
bool scheme_has_info(const struct scheme *scheme);

/*
 * FEC Object Transmission Information, whatever the scheme's own way to state it.
 *
 * A file with more blocks than one object may have travels in segments: block B is block
 * B % max_blocks of the object whose TOI is B / max_blocks after the first.
 */
struct oti {
    const struct scheme *scheme;
    struct freshet_partition partition;
};

/* Empty objects are all equal. */
bool oti_equal(const struct oti *a, const struct oti *b);
uint64_t oti_symbols(const struct oti *oti);

/* How many TOIs it takes: at least one. */
uint32_t oti_segments(const struct oti *oti);

/* The OTI in the terms that EXT_FTI and the FDT share. */
struct oti_fields {
    const struct scheme *scheme;
    uint64_t length;
    uint64_t symbol_size;
    uint64_t max_block_length;
    uint8_t info[SCHEME_INFO_SIZE];
    uint64_t segmented_blocks; /* of all segments together; 0 for a single object */
};

/* Fails, and leaves *oti alone, unless the partition is valid and within the scheme's limits. A
 * length of 0 is valid whatever the rest says. */
bool oti_from_fields(struct oti *oti, const struct oti_fields *fields);
struct oti_fields oti_to_fields(const struct oti *oti);

enum {
    FTI_MAX_SIZE = 18
};

/* The content of EXT_FTI. Reading fails unless the scheme is known and the partition is valid.
 * It cannot describe a file in segments: the writer then overruns. */
bool oti_read_fti(struct oti *oti, uint8_t encoding_id, struct span fti);
void oti_write_fti(struct writer *writer, const struct oti *oti);

/* The FEC Payload ID (RFC 5052, section 6.3). */
struct payload_id {
    uint32_t sbn;
    uint32_t esi;
};

static inline struct payload_id payload_id_read(struct reader *reader, const struct scheme *scheme)
{
    uint32_t sbn = (uint32_t)read_uint(reader, scheme->sbn_bytes);
    return (struct payload_id){sbn, (uint32_t)read_uint(reader, scheme->esi_bytes)};
}

static inline void payload_id_write(struct writer *writer, const struct scheme *scheme,
                                    struct payload_id id)
{
    write_uint(writer, id.sbn, scheme->sbn_bytes);
    write_uint(writer, id.esi, scheme->esi_bytes);
}

/* The symbols in a packet's body, checked against the object that they claim to be part of. */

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
