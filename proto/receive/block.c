#include "proto/receive/block.h"

#include <assert.h>
#include <stdlib.h>
#include <wchar.h>

#define FREE_SLOT UINT32_MAX

enum {
    SPARES_AT_A_TIME = 16
};

size_t block_size(uint32_t k, uint32_t spares)
{
    return sizeof(struct block) + k * sizeof(uint32_t) + spares * sizeof(struct placement);
}

struct block *block_new(const struct freshet_partition *partition, uint32_t number, bool systematic)
{
    uint32_t k = freshet_partition_k(partition, number);
    struct block *block = malloc(block_size(k, 0));
    if (!block)
        return NULL;
    *block = (struct block){
        .first_slot = freshet_partition_first_symbol(partition, number),
        .number = number,
        .k = k,
        .systematic = systematic,
        .wanted = k,
        .lowest_stray = UINT32_MAX,
    };
    memset(block->esis, 0xff, k * sizeof *block->esis);
    return block;
}

void block_free(struct block *block)
{
    if (block)
        free(block->spares);
    free(block);
}

static bool is_source(const struct block *block, uint32_t esi)
{
    return block->systematic && esi < block->k;
}

/* One sender's ESIs ascend, so the search is for several senders, and for duplicates. */
bool block_has(const struct block *block, uint32_t esi)
{
    if (is_source(block, esi) && block->esis[esi] == esi)
        return true;
    if (esi < block->lowest_stray || esi > block->highest_stray)
        return false;
    for (uint32_t i = 0; i < block->spare_count; i++)
        if (block->spares[i].esi == esi)
            return true;

    static_assert(sizeof(wchar_t) == sizeof esi, "wmemchr() is libc's vector search for words");
    return wmemchr((const wchar_t *)block->esis, (wchar_t)esi, block->k);
}

/* The lowest free slot is one that the source symbols, which ascend, have already passed. */
struct placement block_place(struct block *block, uint32_t esi, uint64_t next_spare)
{
    struct placement place = {next_spare, block->number, esi};
    if (block->decoding)
        return place;
    if (is_source(block, esi) && block->esis[esi] == FREE_SLOT) {
        place.slot = block->first_slot + esi;
        return place;
    }
    while (block->first_free < block->k && block->esis[block->first_free] != FREE_SLOT)
        block->first_free++;
    if (block->first_free < block->k)
        place.slot = block->first_slot + block->first_free;
    return place;
}

bool block_owns(const struct block *block, uint64_t slot)
{
    return slot - block->first_slot < block->k;
}

static bool add_spare(struct block *block, const struct placement *place)
{
    if (block->spare_count % SPARES_AT_A_TIME == 0) {
        size_t room = block->spare_count + SPARES_AT_A_TIME;
        struct placement *spares = realloc(block->spares, room * sizeof *spares);
        if (!spares)
            return false;
        block->spares = spares;
    }
    block->spares[block->spare_count++] = *place;
    return true;
}

bool block_record(struct block *block, const struct placement *place)
{
    uint64_t index = place->slot - block->first_slot;
    if (index < block->k ? block->esis[index] != FREE_SLOT : !add_spare(block, place))
        return false;
    if (index < block->k)
        block->esis[index] = place->esi;
    block->held++;

    if (!is_source(block, place->esi) || index != place->esi) {
        block->strays++;
        if (place->esi < block->lowest_stray)
            block->lowest_stray = place->esi;
        if (place->esi > block->highest_stray)
            block->highest_stray = place->esi;
    }
    return true;
}

struct placement *block_list(const struct block *block)
{
    struct placement *list = malloc(block->held * sizeof *list);
    if (!list)
        return NULL;
    size_t count = 0;
    for (uint32_t i = 0; i < block->k; i++)
        if (block->esis[i] != FREE_SLOT)
            list[count++] =
                (struct placement){block->first_slot + i, block->number, block->esis[i]};
    for (uint32_t i = 0; i < block->spare_count; i++)
        list[count++] = block->spares[i];
    return list;
}
