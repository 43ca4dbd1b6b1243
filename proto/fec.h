/* How each code appears on the wire (RFC 5052): its IDs, FEC Payload ID and OTI. */
#ifndef PROTO_FEC_H
#define PROTO_FEC_H

#include "codec/freshet.h"
#include "proto/bytes.h"

struct scheme {
    const char *name; /* as the codec knows it */
    uint8_t encoding_id;
    uint16_t instance_id;
    uint8_t sbn_bytes;
    uint8_t esi_bytes;
    uint32_t max_blocks; /* in one object */
    bool groups_symbols; /* a packet may carry several */
};

/* NULL if there is none. The instance ID counts only for an under-specified encoding ID. */
const struct scheme *scheme_by_name(const char *name);
const struct scheme *scheme_by_id(uint8_t encoding_id, uint16_t instance_id);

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

bool oti_equal(const struct oti *a, const struct oti *b);
uint64_t oti_symbols(const struct oti *oti);

/* How many TOIs it takes: at least one. */
uint32_t oti_segments(const struct oti *oti);

enum {
    FTI_MAX_SIZE = 18
};

/* The content of EXT_FTI. Reading fails unless the scheme is known and the partition is valid. */
bool oti_read_fti(struct oti *oti, uint8_t encoding_id, struct span fti);
void oti_write_fti(struct writer *writer, const struct oti *oti);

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

#endif
