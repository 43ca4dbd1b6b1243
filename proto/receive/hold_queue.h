/* Packets that cannot be used yet: their announcement has not come, or storage is not ready. */
#ifndef PROTO_RECEIVE_HOLD_QUEUE_H
#define PROTO_RECEIVE_HOLD_QUEUE_H

#include "proto/lct.h"
#include "proto/receive/memory_limit.h"

enum packet_result {
    PACKET_USED,
    PACKET_USELESS,
    PACKET_EARLY,   /* hold this packet until something changes */
    PACKET_BLOCKED, /* storage takes no packet at all just now */
};

typedef enum packet_result packet_consumer(void *context, const struct packet *packet);

/* It starts with its memory, and is otherwise zero. */
struct hold_queue {
    struct memory_limit *memory;
    struct held_packet *first;
    struct held_packet *last;
    bool awake; /* its packets are worth another try */
};

static inline bool hold_queue_is_empty(const struct hold_queue *queue)
{
    return !queue->first;
}

/* It has packets that wait for nothing but storage. */
static inline bool hold_queue_is_draining(const struct hold_queue *queue)
{
    return queue->awake && queue->first;
}

static inline void hold_queue_wake(struct hold_queue *queue)
{
    queue->awake = true;
}

/* Copies the packet, and fails for want of memory. The caller keeps the memory within its limit. */
bool hold_queue_push(struct hold_queue *queue, const struct packet *packet);
void hold_queue_drop_oldest(struct hold_queue *queue);
void hold_queue_clear(struct hold_queue *queue);

/* If it is awake, offers the packets in their order. It stays awake if one is blocked. */
void hold_queue_drain(struct hold_queue *queue, packet_consumer *consume, void *context);

#endif
