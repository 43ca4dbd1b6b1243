#include "proto/receive/hold_queue.h"

#include <assert.h>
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

bool hold_queue_push(struct hold_queue *queue, const struct packet *packet)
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

    *(queue->last ? &queue->last->next : &queue->first) = held;
    queue->last = held;
    memory_charge(queue->memory, MEMORY_PACKETS, size_of(held));
    return true;
}

static void remove_after(struct hold_queue *queue, struct held_packet *previous)
{
    struct held_packet **link = previous ? &previous->next : &queue->first;
    struct held_packet *held = *link;
    assert(held);
    *link = held->next;
    if (queue->last == held)
        queue->last = previous;
    memory_uncharge(queue->memory, MEMORY_PACKETS, size_of(held));
    free(held);
}

void hold_queue_drop_oldest(struct hold_queue *queue)
{
    remove_after(queue, NULL);
}

void hold_queue_clear(struct hold_queue *queue)
{
    while (queue->first)
        hold_queue_drop_oldest(queue);
}

void hold_queue_drain(struct hold_queue *queue, packet_consumer *consume, void *context)
{
    if (!queue->awake)
        return;
    struct held_packet *previous = NULL;
    for (struct held_packet *held = queue->first, *next; held; held = next) {
        next = held->next;
        struct packet packet = {
            .toi = held->toi,
            .codepoint = held->codepoint,
            .fti = {held->bytes, held->fti_size},
            .body = {held->bytes + held->fti_size, held->body_size},
        };
        enum packet_result result = consume(context, &packet);
        if (result == PACKET_BLOCKED)
            return;
        if (result == PACKET_EARLY)
            previous = held;
        else
            remove_after(queue, previous);
    }
    queue->awake = false;
}
