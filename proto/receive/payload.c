#include "proto/receive/payload.h"

/* The object's last source symbol may come without its padding (RFC 6330, section 4.4.2). */
static bool may_be_short(const struct payload *payload, const struct oti *oti, uint64_t last_esi,
                         size_t size)
{
    const struct freshet_partition *partition = &oti->partition;
    size_t content = (partition->length - 1) % partition->symbol_size + 1;
    return payload->block == partition->blocks - 1 && last_esi == payload->k - 1 && size >= content;
}

bool payload_read(struct payload *payload, struct span body, const struct oti *oti,
                  const struct freshet_code *code, uint64_t segment)
{
    payload->reader = reader_of(body);
    struct payload_id id = payload_id_read(&payload->reader, oti->scheme);
    uint64_t block = segment * oti->scheme->max_blocks + id.sbn;
    if (!payload->reader.left || id.sbn >= oti->scheme->max_blocks ||
        block >= oti->partition.blocks)
        return false;

    payload->block = (uint32_t)block;
    payload->k = freshet_partition_k(&oti->partition, payload->block);
    payload->esi = id.esi;
    payload->symbol_size = oti->partition.symbol_size;
    uint64_t last_esi = id.esi + (payload->reader.left - 1) / payload->symbol_size;
    size_t odd = payload->reader.left % payload->symbol_size;
    return last_esi < freshet_code_esi_count(code, payload->k) &&
           (!odd || may_be_short(payload, oti, last_esi, odd));
}
