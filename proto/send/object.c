#include "proto/send/object.h"

#include <stdlib.h>

#include "proto/base.h"

#define LARGE_FILE (64 * MIB)

enum {
    RATELESS = 8,        /* ESIs for each source symbol, above which they are as good as endless */
    LEAD_IN_DIVISOR = 8, /* keeps what two senders may duplicate small */
};

struct object *object_new(const struct entry *entry, const struct cut *cut, uint64_t toi)
{
    struct object *object = calloc(1, sizeof *object);
    if (!object)
        return NULL;
    object->spent = calloc(cut->oti.partition.blocks + 1, sizeof *object->spent);
    if (!object->spent || !entry_copy(&object->entry, entry)) {
        free(object->spent);
        free(object);
        return NULL;
    }
    object->tois = (struct interval){toi, toi + oti_segments(&cut->oti)};
    object->cut = *cut;
    object->entry.toi = toi;
    object->entry.oti = cut->oti;
    return object;
}

void object_free(struct object *object)
{
    entry_clear(&object->entry);
    free(object->spent);
    free(object->demands);
    free(object);
}

/* A carousel that began with repair would have to encode all of a large file before its first turn
 * through the blocks. So each block begins with a different number of source symbols. */
static uint32_t lead_in(const struct object *object, uint32_t block, uint32_t k, uint32_t esis)
{
    if (object->cut.oti.partition.length < LARGE_FILE || esis / RATELESS < k)
        return 0;
    return (uint32_t)((uint64_t)k * block / object_blocks(object) / LEAD_IN_DIVISOR);
}

uint32_t esi_order_next(const struct esi_order *order, const struct object *object, uint32_t block,
                        uint32_t *run)
{
    uint32_t k = object_k(object, block);
    uint64_t spent = object->spent[block];
    uint32_t count = freshet_code_esi_count(order->code, k);
    bool systematic = freshet_code_is_systematic(order->code);
    uint32_t lead = systematic && !order->source_first ? lead_in(object, block, k, count) : 0;
    if (spent < lead) {
        uint32_t source = (uint32_t)((spent + order->offset) % k);
        *run = (uint32_t)min64(k - source, lead - spent);
        return source;
    }

    uint64_t place = spent % count;

    uint32_t esi = (uint32_t)place;
    if (!order->source_first)
        esi = (uint32_t)((place + order->offset) % count);
    else if (place >= k)
        esi = k + (uint32_t)((place - k + order->offset) % (count - k));

    *run = (systematic && esi < k ? k : count) - esi;
    if (*run > count - place)
        *run = (uint32_t)(count - place);
    return esi;
}
