/*
 * Symbols that were made ahead, so that a block need not be encoded again for each short run: one
 * run for each block, in memory or else in the spool. The run that was used least recently makes
 * room for a new one. One thread at a time. A failure only means that less is cached.
 */
#ifndef DAEMON_SUPPLY_ENCODE_SYMBOL_CACHE_H
#define DAEMON_SUPPLY_ENCODE_SYMBOL_CACHE_H

#include "daemon/supply/pack/spool.h"
#include "proto/stripe.h"

/* Which blocks take turns. */
enum block_order {
    BLOCKS_SLIDING,     /* a few at a time, each for one pass */
    BLOCKS_INTERLEAVED, /* likewise, but up to MAX_INTERLEAVED_BLOCKS */
    BLOCKS_CYCLIC,      /* all of a file, again and again, as in a carousel */
};

struct symbol_cache;

/* It may take `memory` bytes besides the spool, which must outlive it. */
struct symbol_cache *symbol_cache_new(struct spool *spool, size_t memory, enum block_order order);

/* After every handle was forgotten. */
void symbol_cache_free(struct symbol_cache *cache);

/* Makes symbols that follow the run, from the codec that holds its block: about its reserve, if
 * there is room. */
void symbol_cache_put(struct symbol_cache *cache, const struct run *run,
                      const struct freshet_code *code, struct freshet_encoder *codec);

/* Fills as much of the start of the run as is cached, and returns the number of symbols. */
uint32_t symbol_cache_take(struct symbol_cache *cache, const struct run *run);

void symbol_cache_forget(struct symbol_cache *cache, const void *handle);

#endif
