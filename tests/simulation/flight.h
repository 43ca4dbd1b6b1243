/* A packet under way, and a queue that gives packets back in the order of their arrival. */
#ifndef TESTS_SIMULATION_FLIGHT_H
#define TESTS_SIMULATION_FLIGHT_H

#include "proto/base.h"
#include "proto/bytes.h"
#include "proto/deque.h"

struct flow;

struct flight {
    uint64_t arrival;
    struct address from;
    struct address to;
    struct flow *flow; /* of a TCP segment, which has a size but no bytes; else NULL */
    uint64_t index;    /* among all datagrams of all senders; or what the segment says */
    size_t size;       /* without the IP and UDP headers */
    size_t known;      /* the bytes past these are of no interest, and are not copied */
    uint8_t bytes[];
};

/* Both are freed with free(). */
struct flight *flight_new(struct address from, struct span datagram, size_t known);
struct flight *flight_copy(const struct flight *flight);

/* All zeros is an empty one. */
struct flight_queue {
    struct deque in_order;      /* most are, and are spared the heap */
    struct queued_flight *heap; /* those that overtake the last of them */
    size_t count;
    size_t capacity;
    uint64_t added;
};

/* Takes the flight over, and sets its arrival. If that is NEVER, it is freed. */
void flight_queue_add(struct flight_queue *queue, struct flight *flight, uint64_t arrival);

/* The first that has arrived by now, or NULL. Those that arrive together keep their order. */
struct flight *flight_queue_take(struct flight_queue *queue, uint64_t now);

static inline bool flight_queue_is_empty(const struct flight_queue *queue)
{
    return !queue->in_order.count; /* whose last comes after all in the heap */
}

void flight_queue_clear(struct flight_queue *queue);

#endif
