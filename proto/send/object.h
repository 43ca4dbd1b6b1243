/* A file that the sender has on offer, and the order in which each of its blocks spends its ESIs.
 */
#ifndef PROTO_SEND_OBJECT_H
#define PROTO_SEND_OBJECT_H

#include "proto/deque.h"
#include "proto/entry.h"
#include "proto/protection.h"

struct object {
    struct interval tois;
    struct entry entry;
    struct cut cut;
    void *source;

    uint64_t rounds;      /* that have been planned in full */
    uint32_t open_blocks; /* in the window of the pass */
    uint32_t users;       /* stripes and queues that point here */
    uint64_t sent_at;     /* when the last round had left, or 0 */

    uint64_t *spent;         /* for each block, the symbols ordered so far */
    struct demand *demands;  /* NULL until somebody asks */
    uint64_t repair_allowed; /* symbols that may still be sent on request */
};

struct object *object_new(const struct entry *entry, const struct cut *cut, uint64_t toi);
void object_free(struct object *object);

static inline uint32_t object_blocks(const struct object *object)
{
    return object->cut.oti.partition.blocks;
}

static inline uint32_t object_k(const struct object *object, uint32_t block)
{
    return freshet_partition_k(&object->cut.oti.partition, block);
}

/* Senders that never talk start at different ESIs, so that a receiver can add up their symbols. */
struct esi_order {
    const struct freshet_code *code;
    bool source_first;
    uint32_t offset; /* random */
};

/* The ESI of a block's next symbol. *run is how many consecutive ones of the same kind,
 * source or repair, begin there. */
uint32_t esi_order_next(const struct esi_order *order, const struct object *object, uint32_t block,
                        uint32_t *run);

#endif
