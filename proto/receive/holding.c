#include "proto/receive/holding.h"

#include <stdlib.h>

enum {
    ALLOCATOR_OVERHEAD = 16
};

struct held_packet {
    struct held_packet *next;
    uint64_t toi;
    uint32_t fti_size;
    uint32_t body_size;
    uint8_t codepoint;
    uint8_t bytes[];
};

static size_t size_of(const struct held_packet *held)
{
    return sizeof *held + held->fti_size + held->body_size + ALLOCATOR_OVERHEAD;
}

bool holding_add(struct holding *holding, const struct packet *packet)
{
    size_t size = packet->fti.size + packet->body.size;
    struct held_packet *held = malloc(sizeof *held + size);
    if (!held)
        return false;
    *held = (struct held_packet){NULL, packet->toi, (uint32_t)packet->fti.size,
                                 (uint32_t)packet->body.size, packet->codepoint};
    struct writer writer = writer_of(held->bytes, size);
    write_bytes(&writer, packet->fti.data, packet->fti.size);
    write_bytes(&writer, packet->body.data, packet->body.size);

    *(holding->last ? &holding->last->next : &holding->first) = held;
    holding->last = held;
    holding->size += size_of(held);
    return true;
}

static void remove_after(struct holding *holding, struct held_packet *previous)
{
    struct held_packet **link = previous ? &previous->next : &holding->first;
    struct held_packet *held = *link;
    *link = held->next;
    if (holding->last == held)
        holding->last = previous;
    holding->size -= size_of(held);
    free(held);
}

void holding_drop_oldest(struct holding *holding)
{
    remove_after(holding, NULL);
}

void holding_clear(struct holding *holding)
{
    while (holding->first)
        holding_drop_oldest(holding);
}

bool holding_replay(struct holding *holding,
                    enum use (*use)(void *context, const struct packet *packet), void *context)
{
    struct held_packet *previous = NULL;
    for (struct held_packet *held = holding->first, *next; held; held = next) {
        next = held->next;
        enum use result = use(context, &(struct packet){
                                           .toi = held->toi,
                                           .codepoint = held->codepoint,
                                           .fti = {held->bytes, held->fti_size},
                                           .body = {held->bytes + held->fti_size, held->body_size},
                                       });
        if (result == USE_FULL)
            return false;
        if (result == USE_DONE)
            remove_after(holding, previous);
        else
            previous = held;
    }
    return true;
}
