/*
 * Makes the symbols of runs: it reads source symbols, and encodes the others. It keeps one block in
 * the codec, a few files open, and symbols that it has made ahead. One thread at a time. Objects
 * have one sub-block.
 */
#ifndef DAEMON_SUPPLY_ENCODE_BLOCK_ENCODER_H
#define DAEMON_SUPPLY_ENCODE_BLOCK_ENCODER_H

#include "daemon/supply/encode/symbol_cache.h"
#include "daemon/supply/pack/content.h"

struct block_encoder;

/* The code must outlive it. The other arguments are those of symbol_cache_new(). */
struct block_encoder *block_encoder_new(const struct freshet_code *code, struct spool *spool,
                                        size_t memory, enum block_order order);

/* After every handle was forgotten. */
void block_encoder_free(struct block_encoder *encoder);

/* Returns a file error. A handle must come with the same content until it is forgotten. */
int block_encoder_fill(struct block_encoder *encoder, const struct run *run,
                       const struct content *content);

/* Closes the files that no run has used since the last call. Returns whether any are still open. */
bool block_encoder_close_idle(struct block_encoder *encoder);

/* Lets go of all that was kept for the runs with this handle. */
void block_encoder_forget(struct block_encoder *encoder, const void *handle);

#endif
