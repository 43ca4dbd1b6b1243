#include "proto/receive/symbols.h"

/* The object's last source symbol may come without its padding. */
static bool may_be_short(const struct symbols *symbols, const struct oti *oti, uint64_t last_esi,
                         size_t size)
{
    const struct freshet_partition *partition = &oti->partition;
    size_t content = (partition->length - 1) % partition->symbol_size + 1;
    return symbols->block == partition->blocks - 1 && last_esi == symbols->k - 1 && size >= content;
}

bool symbols_read(struct symbols *symbols, struct span body, const struct oti *oti,
                  const struct freshet_code *code, uint64_t segment)
{
    symbols->reader = reader_of(body);
    struct payload_id id = payload_id_read(&symbols->reader, oti->scheme);
    uint64_t block = segment * oti->scheme->max_blocks + id.sbn;
    if (!symbols->reader.left || id.sbn >= oti->scheme->max_blocks ||
        block >= oti->partition.blocks)
        return false;

    symbols->block = (uint32_t)block;
    symbols->k = freshet_partition_k(&oti->partition, symbols->block);
    symbols->esi = id.esi;
    symbols->symbol_size = oti->partition.symbol_size;
    uint64_t last_esi = id.esi + (symbols->reader.left - 1) / symbols->symbol_size;
    size_t odd = symbols->reader.left % symbols->symbol_size;
    return last_esi < freshet_code_esi_count(code, symbols->k) &&
           (!odd || may_be_short(symbols, oti, last_esi, odd));
}
