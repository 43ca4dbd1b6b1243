/* Source blocks and sub-blocks: RFC 6330, section 4.4.1.2. */
#include "codec/freshet.h"

#include <string.h>

/* Partition[I, J]: the first `larger` parts are one longer than `size`. */
struct split {
    uint64_t size, larger;
};

static struct split split(uint64_t total, uint32_t parts)
{
    return parts ? (struct split){total / parts, total % parts} : (struct split){0, 0};
}

static uint64_t part_size(struct split split, uint32_t part)
{
    return split.size + (part < split.larger);
}

static uint64_t part_start(struct split split, uint32_t part)
{
    return split.size * part + (part < split.larger ? part : split.larger);
}

static uint64_t symbol_count(const struct freshet_partition *p)
{
    return p->length / p->symbol_size + (p->length % p->symbol_size != 0);
}

static struct split split_object(const struct freshet_partition *p)
{
    return split(symbol_count(p), p->blocks);
}

static bool symbols_divide(const struct freshet_partition *p)
{
    return p->alignment && p->symbol_size % p->alignment == 0 && p->sub_blocks &&
           p->sub_blocks <= p->symbol_size / p->alignment;
}

static bool blocks_divide(const struct freshet_partition *p)
{
    if (p->blocks == 0)
        return p->length == 0;
    return p->blocks <= symbol_count(p) && part_size(split_object(p), 0) <= UINT32_MAX;
}

int freshet_partition_check(const struct freshet_partition *p)
{
    return symbols_divide(p) && blocks_divide(p) ? FRESHET_OK : FRESHET_ERROR_PARTITION;
}

uint32_t freshet_partition_k(const struct freshet_partition *p, uint32_t block)
{
    return block < p->blocks ? (uint32_t)part_size(split_object(p), block) : 0;
}

uint64_t freshet_partition_first_symbol(const struct freshet_partition *p, uint32_t block)
{
    return part_start(split_object(p), block < p->blocks ? block : p->blocks);
}

static void reorder(const struct freshet_partition *p, uint32_t k, const uint8_t *from, uint8_t *to,
                    bool to_symbols)
{
    struct split symbol = split(p->symbol_size / p->alignment, p->sub_blocks);
    for (uint32_t sub_block = 0; sub_block < p->sub_blocks; sub_block++) {
        size_t size = part_size(symbol, sub_block) * p->alignment;
        size_t start = part_start(symbol, sub_block) * p->alignment;
        for (size_t i = 0; i < k; i++) {
            size_t in_object = start * k + i * size;
            size_t in_symbols = i * p->symbol_size + start;
            memcpy(to + (to_symbols ? in_symbols : in_object),
                   from + (to_symbols ? in_object : in_symbols), size);
        }
    }
}

void freshet_partition_to_symbols(const struct freshet_partition *p, uint32_t k,
                                  const void *object_order, void *symbols)
{
    reorder(p, k, object_order, symbols, true);
}

void freshet_partition_from_symbols(const struct freshet_partition *p, uint32_t k,
                                    const void *symbols, void *object_order)
{
    reorder(p, k, symbols, object_order, false);
}
