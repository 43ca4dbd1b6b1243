/*
 * Symbols that were made ahead, so that a block need not be encoded again for each short run: one
 * stretch of consecutive ESIs for each block, in memory or else in the spool. The stock that has
 * waited longest makes room for a new one.
 */
#ifndef DAEMON_SUPPLY_STOCK_H
#define DAEMON_SUPPLY_STOCK_H

#include "daemon/supply/source.h"
#include "proto/stripe.h"

struct stockroom;

/* `cyclic` says that every block's turn will come again, as in a carousel. */
struct stockroom *stockroom_new(struct spool *spool, size_t memory, bool cyclic);

/* After every source was forgotten. */
void stockroom_free(struct stockroom *room);

/* Makes symbols that follow the run, from the encoder that holds its block: about its reserve, if
 * there is room. */
void stockroom_put(struct stockroom *room, const struct run *run, uint32_t esi_count,
                   struct freshet_encoder *encoder);

/* Fills as much of the start of the run as is in stock, and returns the number of symbols. */
uint32_t stockroom_take(struct stockroom *room, const struct run *run);

void stockroom_forget(struct stockroom *room, struct source *source);

#endif
