/* Which symbols of an unfinished block are stored, and in which slots (proto/transfer.h). */
#ifndef PROTO_RECEIVE_BLOCK_H
#define PROTO_RECEIVE_BLOCK_H

#include "proto/transfer.h"

struct block {
    uint64_t first_slot;
    uint32_t number;
    uint32_t k;
    bool systematic;
    bool decoding; /* its own slots are then the host's */

    uint32_t held;
    uint32_t wanted;     /* held symbols that are worth an attempt to decode */
    uint32_t first_free; /* no slot below is free */

    /* Symbols that are not in a slot of their own, and the range of their ESIs. */
    uint32_t strays;
    uint32_t lowest_stray;
    uint32_t highest_stray;

    struct placement *spares;
    uint32_t spare_count;
    uint32_t esis[];
};

/* The memory of a block with this many spare slots. */
size_t block_size(uint32_t k, uint32_t spares);

struct block *block_new(const struct freshet_partition *partition, uint32_t number,
                        bool systematic);
void block_free(struct block *block);

bool block_has(const struct block *block, uint32_t esi);

/* Where a new symbol should go: a slot of the block's own, or else `next_spare`. */
struct placement block_place(struct block *block, uint32_t esi, uint64_t next_spare);

bool block_owns(const struct block *block, uint64_t slot);

/* Fails if the slot is taken, or for want of memory. */
bool block_record(struct block *block, const struct placement *place);

/* All the symbols, in a list that the caller frees. NULL for want of memory. */
struct placement *block_list(const struct block *block);

#endif
