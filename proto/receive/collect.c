#include <stdlib.h>

#include "proto/receive/state.h"

/* Chances that a block does not decode: low enough to ask for no more, and to store no more. */
#define LIKELY_ENOUGH 0.05
#define SURELY_ENOUGH 1e-9

enum {
    MOST_SURPLUS = 512, /* beyond twice its length, before a block is begun anew */
};

static const struct freshet_partition *partition_of(const struct transfer *transfer)
{
    return &transfer->entry.oti.partition;
}

static size_t table_size(const struct transfer *transfer)
{
    return partition_of(transfer)->blocks * (1 + sizeof(struct block *));
}

bool collect_begin(struct transfer *transfer)
{
    uint32_t blocks = partition_of(transfer)->blocks;
    transfer->unfinished = blocks;
    transfer->first_unfinished = 0;
    transfer->symbols_held = 0;
    if (!blocks)
        return true;
    if (!budget_take(transfer->receiver, table_size(transfer)))
        return false;

    transfer->next_spare = oti_symbols(&transfer->entry.oti);
    transfer->blocks = calloc(1, table_size(transfer));
    if (!transfer->blocks) {
        budget_give(transfer->receiver, table_size(transfer));
        return false;
    }
    transfer->block_states = (uint8_t *)(transfer->blocks + blocks);
    return true;
}

static void forget_block(struct transfer *transfer, uint32_t number)
{
    struct block *block = transfer->blocks[number];
    if (!block)
        return;
    transfer->symbols_held -= min64(block->held, block->k);
    budget_give(transfer->receiver, block_size(block->k, block->spare_count));
    block_free(block);
    transfer->blocks[number] = NULL;
}

void collect_end(struct transfer *transfer)
{
    if (!transfer->blocks)
        return;
    for (uint32_t number = 0; number < partition_of(transfer)->blocks; number++)
        forget_block(transfer, number);
    budget_give(transfer->receiver, table_size(transfer));
    free(transfer->blocks);
    transfer->blocks = NULL;
    transfer->symbols_held = 0;
}

static struct block *open_block(struct transfer *transfer, uint32_t number)
{
    if (transfer->blocks[number])
        return transfer->blocks[number];
    size_t size = block_size(freshet_partition_k(partition_of(transfer), number), 0);
    if (!budget_take(transfer->receiver, size))
        return NULL;
    transfer->blocks[number] =
        block_new(partition_of(transfer), number, freshet_code_is_systematic(transfer->code));
    if (!transfer->blocks[number])
        budget_give(transfer->receiver, size);
    return transfer->blocks[number];
}

static void set_state(struct transfer *transfer, uint32_t number, enum block_state state)
{
    enum block_state old = transfer->block_states[number];
    uint32_t k = freshet_partition_k(partition_of(transfer), number);
    forget_block(transfer, number);
    transfer->block_states[number] = (uint8_t)state;
    transfer->symbols_held += (state != BLOCK_OPEN) * (uint64_t)k;
    transfer->symbols_held -= (old != BLOCK_OPEN) * (uint64_t)k;
    transfer->unfinished += (old == BLOCK_FINISHED) - (state == BLOCK_FINISHED);

    uint32_t *first = &transfer->first_unfinished;
    *first = (uint32_t)min64(*first, number);
    while (*first < partition_of(transfer)->blocks &&
           transfer->block_states[*first] == BLOCK_FINISHED)
        ++*first;
}

static bool record(struct transfer *transfer, struct block *block, const struct placement *place)
{
    size_t spare = block_owns(block, place->slot) ? 0 : sizeof *place;
    if (!budget_take(transfer->receiver, spare))
        return false;
    if (!block_record(block, place)) {
        budget_give(transfer->receiver, spare);
        return false;
    }
    transfer->next_spare = max64(transfer->next_spare, place->slot + 1);
    transfer->symbols_held += block->held <= block->k;
    return true;
}

static void try_block(struct transfer *transfer, struct block *block)
{
    const struct storage *storage = &transfer->receiver->host.storage;
    if (block->decoding || block->held < block->wanted)
        return;
    if (!block->strays) {
        storage->complete(storage->context, transfer->file, block->number);
        set_state(transfer, block->number, BLOCK_FINISHED);
        transfer_finish_if_ready(transfer);
        return;
    }
    struct placement *list = block_list(block);
    if (!list)
        return;
    block->decoding = true;
    block->wanted = block->held;
    transfer_ask(transfer);
    storage->decode(storage->context, transfer->file, list, block->held);
}

/* A repair symbol depends on nearly all of its block, so one is enough to expose a bad one. */
static enum use audit(struct transfer *transfer, uint32_t number, uint32_t esi, struct span symbol)
{
    const struct storage *storage = &transfer->receiver->host.storage;
    uint32_t k = freshet_partition_k(partition_of(transfer), number);
    if (esi < k && freshet_code_is_systematic(transfer->code))
        return USE_DONE;
    if (!storage->audit(storage->context, transfer->file, number, esi, symbol))
        return USE_FULL;
    set_state(transfer, number, BLOCK_AUDITING);
    transfer_ask(transfer);
    return USE_DONE;
}

static bool has_use_for(const struct transfer *transfer, const struct block *block, uint32_t esi)
{
    if (block->decoding &&
        (block->held > 2 * block->k + MOST_SURPLUS ||
         freshet_code_failure(transfer->code, block->k, block->held) < SURELY_ENOUGH))
        return false;
    return !block_has(block, esi);
}

enum use collect_symbol(struct transfer *transfer, uint32_t number, uint32_t esi,
                        struct span symbol)
{
    if (transfer->block_states[number] == BLOCK_SUSPECT)
        return audit(transfer, number, esi, symbol);
    if (transfer->block_states[number] != BLOCK_OPEN)
        return USE_DONE;

    struct block *block = open_block(transfer, number);
    if (!block) {
        transfer->trouble = "its open blocks do not fit in max-memory";
        transfer->receiver->counters[COUNT_PACKETS_OVER_LIMIT]++;
        return USE_DONE;
    }
    if (!has_use_for(transfer, block, esi))
        return USE_DONE;

    const struct storage *storage = &transfer->receiver->host.storage;
    struct placement place = block_place(block, esi, transfer->next_spare);
    if (!storage->write(storage->context, transfer->file, &place, symbol))
        return USE_FULL;
    if (record(transfer, block, &place)) {
        transfer->symbols_taken++;
        transfer->last_symbol = transfer->receiver->now;
        transfer->began = transfer->began ? transfer->began : transfer->last_symbol;
        try_block(transfer, block);
    }
    return USE_DONE;
}

static void discard(struct transfer *transfer, uint32_t number)
{
    const struct storage *storage = &transfer->receiver->host.storage;
    storage->discard(storage->context, transfer->file, number);
    set_state(transfer, number, BLOCK_OPEN);
}

void transfer_decoded(struct transfer *transfer, uint32_t block, uint32_t lacking)
{
    struct block *open = transfer->blocks[block];
    transfer_answered(transfer);
    open->decoding = false;
    if (!lacking) {
        transfer->receiver->counters[COUNT_BLOCKS_DECODED]++;
        set_state(transfer, block, BLOCK_FINISHED);
        transfer_finish_if_ready(transfer);
    } else if (open->held > 2 * open->k + MOST_SURPLUS) {
        discard(transfer, block);
    } else {
        open->wanted += lacking;
        try_block(transfer, open);
    }
}

void transfer_audited(struct transfer *transfer, uint32_t block, bool agrees)
{
    transfer_answered(transfer);
    if (agrees) {
        set_state(transfer, block, BLOCK_FINISHED);
        transfer_finish_if_ready(transfer);
    } else {
        transfer->audit_failed = false;
        discard(transfer, block);
    }
}

void transfer_restore_block(struct transfer *transfer, uint32_t block)
{
    if (block < partition_of(transfer)->blocks)
        set_state(transfer, block, BLOCK_FINISHED);
}

void transfer_restore_symbol(struct transfer *transfer, const struct placement *place)
{
    if (place->block >= partition_of(transfer)->blocks ||
        transfer->block_states[place->block] != BLOCK_OPEN)
        return;
    struct block *block = open_block(transfer, place->block);
    if (block && place->esi < freshet_code_esi_count(transfer->code, block->k) &&
        (block_owns(block, place->slot) || place->slot >= oti_symbols(&transfer->entry.oti)) &&
        !block_has(block, place->esi))
        record(transfer, block, place);
}

void collect_resume(struct transfer *transfer)
{
    for (uint32_t number = 0; number < partition_of(transfer)->blocks; number++)
        if (transfer->blocks[number])
            try_block(transfer, transfer->blocks[number]);
}

/* The least count from `held` on that will probably decode. */
static uint32_t likely_enough(const struct freshet_code *code, uint32_t k, uint32_t held)
{
    uint32_t esis = freshet_code_esi_count(code, k);
    uint32_t count = (uint32_t)max64(k, held);
    while (count < esis && count < 2 * k + MOST_SURPLUS &&
           freshet_code_failure(code, k, count) > LIKELY_ENOUGH)
        count += 1 + (count - k) / 8;
    return count;
}

uint32_t collect_lacking(const struct transfer *transfer, uint32_t number)
{
    if (transfer->block_states[number] != BLOCK_OPEN)
        return transfer->block_states[number] == BLOCK_SUSPECT;

    const struct block *block = transfer->blocks[number];
    if (!block)
        return likely_enough(transfer->code, freshet_partition_k(partition_of(transfer), number),
                             0);
    if (block->decoding)
        return 0;
    uint64_t enough = max64(block->wanted, likely_enough(transfer->code, block->k, block->held));
    return (uint32_t)(max64(enough, block->held + 1) - block->held);
}

void collect_discard_all(struct transfer *transfer)
{
    for (uint32_t number = 0; number < partition_of(transfer)->blocks; number++)
        if (transfer->block_states[number] != BLOCK_OPEN)
            discard(transfer, number);
    transfer->audit_failed = false;
}

void collect_suspect(struct transfer *transfer)
{
    const struct freshet_partition *partition = partition_of(transfer);
    uint32_t k = freshet_partition_k(partition, 0);
    if (transfer->audit_failed || partition->blocks == 1 ||
        freshet_code_esi_count(transfer->code, k) == k) {
        collect_discard_all(transfer);
        return;
    }
    for (uint32_t number = 0; number < partition->blocks; number++)
        set_state(transfer, number, BLOCK_SUSPECT);
    transfer->audit_failed = true;
}
