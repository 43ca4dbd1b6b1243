/*
 * The source blocks of one open file (RFC 5052, section 9.1): which symbols are stored, in which
 * slots (storage.h), and what each block still lacks. It keeps four bytes for each symbol of an
 * unfinished block, and no data. It only keeps the books: the transfer asks storage to act.
 */
#ifndef PROTO_RECEIVE_SOURCE_BLOCKS_H
#define PROTO_RECEIVE_SOURCE_BLOCKS_H

#include "proto/receive/memory_limit.h"
#include "proto/receive/storage.h"

enum block_state {
    BLOCK_OPEN,
    BLOCK_FINISHED,
    BLOCK_SUSPECT, /* finished, in a file that has failed its digest */
    BLOCK_AUDITING,
};

struct source_blocks;

/* All blocks are open and empty. NULL if the memory limit leaves no room. The arguments must
 * outlive the result. */
struct source_blocks *source_blocks_new(const struct oti *oti, const struct freshet_code *code,
                                        struct memory_limit *memory);
void source_blocks_free(struct source_blocks *blocks);

enum block_state source_blocks_state(const struct source_blocks *blocks, uint32_t sbn);

/* Also forgets which symbols the block has. */
void source_blocks_set_state(struct source_blocks *blocks, uint32_t sbn, enum block_state state);

/* The number of blocks, if all are finished. */
uint32_t source_blocks_first_unfinished(const struct source_blocks *blocks);

/* Counting no more than its length for each block. */
uint64_t source_blocks_symbols_held(const struct source_blocks *blocks);

/* Storing a symbol of an open block: find its slot, write it there, and record it. */

enum slot_result {
    SLOT_FOUND,
    SLOT_NOT_NEEDED,
    SLOT_NO_MEMORY,
};

enum slot_result source_blocks_find_slot(struct source_blocks *blocks, uint32_t sbn, uint32_t esi,
                                         struct placement *placement);

/* Fails for want of memory. */
bool source_blocks_record(struct source_blocks *blocks, const struct placement *placement);

/* Records what a journal says is stored, unless that makes no sense. */
void source_blocks_restore(struct source_blocks *blocks, const struct placement *placement);

/* Finishing a block */

/* Every source symbol is in its own slot, so there is nothing to decode. */
bool source_blocks_is_whole(const struct source_blocks *blocks, uint32_t sbn);

/* If the block is worth an attempt, it joins the line for one, and lacks nothing meanwhile. */
bool source_blocks_queue_decode(struct source_blocks *blocks, uint32_t sbn);
bool source_blocks_has_queued(const struct source_blocks *blocks);

/* Takes the first block out of that line, and returns its symbols in a list that the caller frees.
 * NULL for want of memory: the block is then worth another attempt. */
struct placement *source_blocks_begin_decode(struct source_blocks *blocks, size_t *count);

/* The attempt lacked so many symbols. False if the block has so many that it must be damaged. */
bool source_blocks_decode_failed(struct source_blocks *blocks, uint32_t sbn, uint32_t lacking);

/* What is missing */

/* The symbols to ask for. A suspect block needs one, to be audited with. */
uint32_t source_blocks_lacking(const struct source_blocks *blocks, uint32_t sbn);

enum {
    MAX_MISSING_RANGES = 512
};

struct missing_ranges {
    struct byte_range items[MAX_MISSING_RANGES];
    size_t count;
    uint64_t bytes;
};

/* The first of the source symbols that would finish the blocks. */
void source_blocks_missing_ranges(const struct source_blocks *blocks,
                                  struct missing_ranges *ranges);

#endif
