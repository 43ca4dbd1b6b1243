#include "proto/receive/source_blocks.h"

#include <assert.h>
#include <stdlib.h>
#include <sys/queue.h>
#include <wchar.h>

/* Chances that a block does not decode: low enough to ask for no more, and to store no more. */
#define LIKELY_ENOUGH 0.05
#define SURELY_ENOUGH 1e-9

#define FREE_SLOT UINT32_MAX
#define MAX_MISSING_BYTES (64 * MIB)

enum {
    MAX_SURPLUS = 512, /* beyond twice its length, before a block is begun anew */
    SPARES_AT_A_TIME = 16,
};

/* An open block that has some symbols. */
struct block {
    uint64_t first_slot;
    uint32_t sbn;
    uint32_t k;
    bool systematic;
    bool decoding;            /* its own slots are then the host's */
    STAILQ_ENTRY(block) link; /* while it waits for that to begin */

    uint32_t held;
    uint32_t wanted;     /* held symbols that are worth an attempt to decode */
    uint32_t first_free; /* no slot below is free */

    /* Symbols that are not source symbols in their own slots, and the range of their ESIs. */
    uint32_t displaced;
    uint32_t lowest_displaced;
    uint32_t highest_displaced;

    struct placement *spares;
    uint32_t spare_count;
    uint32_t esis[]; /* by slot */
};

struct source_blocks {
    const struct freshet_partition *partition;
    const struct freshet_code *code;
    struct memory_limit *memory;

    uint32_t first_unfinished;
    uint64_t symbols_held;
    uint64_t first_spare; /* the slot after the file's last symbol */
    uint64_t next_spare;
    STAILQ_HEAD(, block) queued;
    uint8_t *states;
    struct block *open[];
};

/* One block */

static bool is_source(const struct block *block, uint32_t esi)
{
    return block->systematic && esi < block->k;
}

static bool owns_slot(const struct block *block, uint64_t slot)
{
    return slot - block->first_slot < block->k;
}

static bool has_too_many(const struct block *block)
{
    return block->held > 2 * block->k + MAX_SURPLUS;
}

/* One sender's ESIs ascend, so the search is for several senders, and for duplicates. */
static bool has_symbol(const struct block *block, uint32_t esi)
{
    if (is_source(block, esi) && block->esis[esi] == esi)
        return true;
    if (esi < block->lowest_displaced || esi > block->highest_displaced)
        return false;
    for (uint32_t i = 0; i < block->spare_count; i++)
        if (block->spares[i].esi == esi)
            return true;

    static_assert(sizeof(wchar_t) == sizeof esi, "wmemchr() is libc's vector search for words");
    return wmemchr((const wchar_t *)block->esis, (wchar_t)esi, block->k);
}

/* The lowest free slot is one that the source symbols, which ascend, have already passed. */
static uint64_t choose_slot(struct block *block, uint32_t esi, uint64_t spare)
{
    if (block->decoding)
        return spare;
    if (is_source(block, esi) && block->esis[esi] == FREE_SLOT)
        return block->first_slot + esi;
    while (block->first_free < block->k && block->esis[block->first_free] != FREE_SLOT)
        block->first_free++;
    return block->first_free < block->k ? block->first_slot + block->first_free : spare;
}

static bool add_spare(struct block *block, const struct placement *placement,
                      struct memory_limit *memory)
{
    if (block->spare_count % SPARES_AT_A_TIME == 0) {
        size_t room = block->spare_count + SPARES_AT_A_TIME;
        struct placement *spares = realloc(block->spares, room * sizeof *spares);
        if (!spares)
            return false;
        block->spares = spares;
    }
    if (!memory_try_charge(memory, sizeof *placement))
        return false;
    block->spares[block->spare_count++] = *placement;
    return true;
}

/* The table of blocks */

static size_t table_size(const struct freshet_partition *partition)
{
    return partition->blocks * (sizeof(struct block *) + sizeof(uint8_t));
}

static size_t block_size(uint32_t k, uint32_t spares)
{
    return sizeof(struct block) + k * sizeof(uint32_t) + spares * sizeof(struct placement);
}

struct source_blocks *source_blocks_new(const struct oti *oti, const struct freshet_code *code,
                                        struct memory_limit *memory)
{
    size_t size = table_size(&oti->partition);
    struct source_blocks *blocks =
        size <= memory_room_for_tables(memory) ? calloc(1, sizeof *blocks + size) : NULL;
    if (!blocks)
        return NULL;
    memory_charge(memory, MEMORY_TABLES, size);
    blocks->partition = &oti->partition;
    blocks->code = code;
    blocks->memory = memory;
    blocks->first_spare = blocks->next_spare = size ? oti_symbols(oti) : 0;
    STAILQ_INIT(&blocks->queued);
    blocks->states = (uint8_t *)(blocks->open + oti->partition.blocks);
    return blocks;
}

static struct block *open_block(struct source_blocks *blocks, uint32_t sbn)
{
    assert(source_blocks_state(blocks, sbn) == BLOCK_OPEN);
    if (blocks->open[sbn])
        return blocks->open[sbn];
    uint32_t k = freshet_partition_k(blocks->partition, sbn);
    struct block *block = malloc(block_size(k, 0));
    if (!block || !memory_try_charge(blocks->memory, block_size(k, 0))) {
        free(block);
        return NULL;
    }
    *block = (struct block){
        .first_slot = freshet_partition_first_symbol(blocks->partition, sbn),
        .sbn = sbn,
        .k = k,
        .systematic = freshet_code_is_systematic(blocks->code),
        .wanted = k,
        .lowest_displaced = UINT32_MAX,
    };
    memset(block->esis, 0xff, k * sizeof *block->esis);
    return blocks->open[sbn] = block;
}

static void forget_block(struct source_blocks *blocks, uint32_t sbn)
{
    struct block *block = blocks->open[sbn];
    if (!block)
        return;
    blocks->symbols_held -= min64(block->held, block->k);
    memory_uncharge(blocks->memory, MEMORY_TABLES, block_size(block->k, block->spare_count));
    free(block->spares);
    free(block);
    blocks->open[sbn] = NULL;
}

void source_blocks_free(struct source_blocks *blocks)
{
    if (!blocks)
        return;
    for (uint32_t sbn = 0; sbn < blocks->partition->blocks; sbn++)
        forget_block(blocks, sbn);
    memory_uncharge(blocks->memory, MEMORY_TABLES, table_size(blocks->partition));
    free(blocks);
}

enum block_state source_blocks_state(const struct source_blocks *blocks, uint32_t sbn)
{
    assert(sbn < blocks->partition->blocks);
    return blocks->states[sbn];
}

void source_blocks_set_state(struct source_blocks *blocks, uint32_t sbn, enum block_state state)
{
    uint32_t k = freshet_partition_k(blocks->partition, sbn);
    if (source_blocks_state(blocks, sbn) != BLOCK_OPEN)
        blocks->symbols_held -= k;
    if (state != BLOCK_OPEN)
        blocks->symbols_held += k;
    forget_block(blocks, sbn);
    blocks->states[sbn] = (uint8_t)state;
    assert(blocks->symbols_held <= blocks->first_spare);

    uint32_t first = (uint32_t)min64(blocks->first_unfinished, sbn);
    while (first < blocks->partition->blocks && blocks->states[first] == BLOCK_FINISHED)
        first++;
    blocks->first_unfinished = first;
}

uint32_t source_blocks_first_unfinished(const struct source_blocks *blocks)
{
    return blocks->first_unfinished;
}

uint64_t source_blocks_symbols_held(const struct source_blocks *blocks)
{
    return blocks->symbols_held;
}

/* Storing a symbol */

enum slot_result source_blocks_find_slot(struct source_blocks *blocks, uint32_t sbn, uint32_t esi,
                                         struct placement *placement)
{
    struct block *block = open_block(blocks, sbn);
    if (!block)
        return SLOT_NO_MEMORY;
    bool has_enough = block->decoding &&
                      (has_too_many(block) ||
                       freshet_code_failure(blocks->code, block->k, block->held) < SURELY_ENOUGH);
    if (has_enough || has_symbol(block, esi))
        return SLOT_NOT_NEEDED;
    *placement = (struct placement){choose_slot(block, esi, blocks->next_spare), sbn, esi};
    return SLOT_FOUND;
}

bool source_blocks_record(struct source_blocks *blocks, const struct placement *placement)
{
    struct block *block = blocks->open[placement->block];
    uint64_t index = placement->slot - block->first_slot;
    if (owns_slot(block, placement->slot)) {
        assert(block->esis[index] == FREE_SLOT);
        block->esis[index] = placement->esi;
    } else if (!add_spare(block, placement, blocks->memory)) {
        return false;
    }
    blocks->next_spare = max64(blocks->next_spare, placement->slot + 1);
    blocks->symbols_held += block->held++ < block->k;

    if (!is_source(block, placement->esi) || index != placement->esi) {
        block->displaced++;
        block->lowest_displaced = (uint32_t)min64(block->lowest_displaced, placement->esi);
        block->highest_displaced = (uint32_t)max64(block->highest_displaced, placement->esi);
    }
    return true;
}

void source_blocks_restore(struct source_blocks *blocks, const struct placement *placement)
{
    uint32_t sbn = placement->block;
    if (sbn >= blocks->partition->blocks || blocks->states[sbn] != BLOCK_OPEN)
        return;
    const struct block *block = open_block(blocks, sbn);
    if (!block || placement->esi >= freshet_code_esi_count(blocks->code, block->k))
        return;
    bool is_free = owns_slot(block, placement->slot)
                       ? block->esis[placement->slot - block->first_slot] == FREE_SLOT
                       : placement->slot >= blocks->first_spare;
    if (is_free && !has_symbol(block, placement->esi))
        source_blocks_record(blocks, placement);
}

/* Finishing a block */

static bool is_worth_a_try(const struct block *block)
{
    return block && !block->decoding && block->held >= block->wanted;
}

bool source_blocks_is_whole(const struct source_blocks *blocks, uint32_t sbn)
{
    return is_worth_a_try(blocks->open[sbn]) && !blocks->open[sbn]->displaced;
}

bool source_blocks_queue_decode(struct source_blocks *blocks, uint32_t sbn)
{
    struct block *block = blocks->open[sbn];
    if (!is_worth_a_try(block))
        return false;
    block->decoding = true;
    STAILQ_INSERT_TAIL(&blocks->queued, block, link);
    return true;
}

bool source_blocks_has_queued(const struct source_blocks *blocks)
{
    return !STAILQ_EMPTY(&blocks->queued);
}

struct placement *source_blocks_begin_decode(struct source_blocks *blocks, size_t *count)
{
    struct block *block = STAILQ_FIRST(&blocks->queued);
    STAILQ_REMOVE_HEAD(&blocks->queued, link);
    struct placement *list = malloc(block->held * sizeof *list);
    if (!list) {
        block->decoding = false;
        return NULL;
    }
    *count = 0;
    for (uint32_t i = 0; i < block->k; i++)
        if (block->esis[i] != FREE_SLOT)
            list[(*count)++] =
                (struct placement){block->first_slot + i, block->sbn, block->esis[i]};
    for (uint32_t i = 0; i < block->spare_count; i++)
        list[(*count)++] = block->spares[i];
    assert(*count == block->held);
    block->wanted = block->held;
    return list;
}

bool source_blocks_decode_failed(struct source_blocks *blocks, uint32_t sbn, uint32_t lacking)
{
    struct block *block = blocks->open[sbn];
    assert(block && block->decoding);
    block->decoding = false;
    block->wanted += lacking;
    return !has_too_many(block);
}

/* What is missing */

/* The least count from `held` on that will probably decode. */
static uint32_t likely_enough(const struct freshet_code *code, uint32_t k, uint32_t held)
{
    uint32_t esis = freshet_code_esi_count(code, k);
    uint32_t count = (uint32_t)max64(k, held);
    while (count < esis && count < 2 * k + MAX_SURPLUS &&
           freshet_code_failure(code, k, count) > LIKELY_ENOUGH)
        count += 1 + (count - k) / 8;
    return count;
}

uint32_t source_blocks_lacking(const struct source_blocks *blocks, uint32_t sbn)
{
    if (source_blocks_state(blocks, sbn) != BLOCK_OPEN)
        return blocks->states[sbn] == BLOCK_SUSPECT;

    const struct block *block = blocks->open[sbn];
    if (!block)
        return likely_enough(blocks->code, freshet_partition_k(blocks->partition, sbn), 0);
    if (block->decoding)
        return 0;
    uint64_t enough = max64(block->wanted, likely_enough(blocks->code, block->k, block->held));
    return (uint32_t)(max64(enough, block->held + 1) - block->held);
}

static bool add_range(struct missing_ranges *ranges, const struct freshet_partition *partition,
                      uint64_t symbol)
{
    uint64_t offset = symbol * partition->symbol_size;
    uint64_t size = min64(partition->symbol_size, partition->length - offset);
    size_t count = ranges->count;
    bool adjoins =
        count && ranges->items[count - 1].offset + ranges->items[count - 1].size == offset;
    if (ranges->bytes >= MAX_MISSING_BYTES || (!adjoins && count == MAX_MISSING_RANGES))
        return false;
    if (!adjoins)
        ranges->items[ranges->count++] = (struct byte_range){offset, 0};
    ranges->items[ranges->count - 1].size += size;
    ranges->bytes += size;
    return true;
}

/* Any source symbols will do, since repair symbols stand in for the others. */
void source_blocks_missing_ranges(const struct source_blocks *blocks, struct missing_ranges *ranges)
{
    const struct freshet_partition *partition = blocks->partition;
    ranges->count = ranges->bytes = 0;
    for (uint32_t sbn = blocks->first_unfinished; sbn < partition->blocks; sbn++) {
        uint64_t first = freshet_partition_first_symbol(partition, sbn);
        uint32_t k = freshet_partition_k(partition, sbn);
        uint32_t lacking = source_blocks_lacking(blocks, sbn);
        for (uint32_t esi = 0; esi < k && lacking; esi++) {
            if (blocks->open[sbn] && has_symbol(blocks->open[sbn], esi))
                continue;
            if (!add_range(ranges, partition, first + esi))
                return;
            lacking--;
        }
    }
}
