#include "proto/send/object.h"

#include <stdlib.h>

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

uint32_t esi_order_at(const struct esi_order *order, uint32_t k, uint64_t spent, uint32_t *run)
{
    uint32_t count = freshet_code_esi_count(order->code, k);
    bool systematic = freshet_code_is_systematic(order->code);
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
