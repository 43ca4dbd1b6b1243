/*
 * Decodes and audits one source block at a time, in buffers that are reused. All calls that take a
 * coder are for the disk thread. They fail as the slots do, or for want of memory; a block that its
 * code cannot work on is refused.
 */
#ifndef DAEMON_STORE_STAGING_CODER_H
#define DAEMON_STORE_STAGING_CODER_H

#include "daemon/store/staging/slots.h"

struct coder;

/* NULL for want of memory. */
struct coder *coder_new(void);
void coder_free(struct coder *coder);

/* Gives back the buffers if they have not been used since the last call. */
void coder_trim(struct coder *coder);

/* The bytes that must be in memory at once to finish the block; 0 if none need be. */
uint64_t coder_memory(struct slot_block block);

/* Finishes a block whose source symbols are all in their own slots. */
struct result coder_complete(struct coder *coder, struct slot_block block);

/* Sorts the list, which is not empty. *lacking is 0 if the block is finished. */
struct result coder_decode(struct coder *coder, struct slot_block block, struct placement *symbols,
                           size_t count, uint32_t *lacking);

/* Whether the finished block yields the symbol, which has the full size. */
struct result coder_audit(struct coder *coder, struct slot_block block, uint32_t esi,
                          const uint8_t *symbol, bool *agrees);

#endif
