#include "tests/simulation/flight.h"

#include "tests/simulation/must.h"

struct queued_flight {
    uint64_t arrival;
    uint64_t order;
    struct flight *flight;
};

struct flight *flight_new(struct address from, struct span datagram, size_t known)
{
    struct flight *flight = must(malloc(sizeof *flight + datagram.size));
    *flight = (struct flight){.from = from, .size = datagram.size, .known = known};
    memcpy(flight->bytes, datagram.data, known);
    return flight;
}

struct flight *flight_copy(const struct flight *flight)
{
    size_t room = flight->flow ? 0 : flight->size;
    return memcpy(must(malloc(sizeof *flight + room)), flight, sizeof *flight + flight->known);
}

static bool is_before(const struct queued_flight *a, const struct queued_flight *b)
{
    return a->arrival != b->arrival ? a->arrival < b->arrival : a->order < b->order;
}

static void heap_add(struct flight_queue *queue, struct flight *flight)
{
    if (queue->count == queue->capacity) {
        queue->capacity = 2 * queue->capacity + 16;
        queue->heap = must(realloc(queue->heap, queue->capacity * sizeof *queue->heap));
    }
    struct queued_flight added = {flight->arrival, queue->added++, flight};
    size_t at = queue->count++;
    for (; at && is_before(&added, &queue->heap[(at - 1) / 2]); at = (at - 1) / 2)
        queue->heap[at] = queue->heap[(at - 1) / 2];
    queue->heap[at] = added;
}

static struct flight *heap_take(struct flight_queue *queue)
{
    struct queued_flight *heap = queue->heap;
    struct flight *first = heap[0].flight;
    struct queued_flight last = heap[--queue->count];
    size_t at = 0;
    for (size_t child; (child = 2 * at + 1) < queue->count; at = child) {
        child += child + 1 < queue->count && is_before(&heap[child + 1], &heap[child]);
        if (!is_before(&heap[child], &last))
            break;
        heap[at] = heap[child];
    }
    heap[at] = last;
    return first;
}

void flight_queue_add(struct flight_queue *queue, struct flight *flight, uint64_t arrival)
{
    const struct flight *last = deque_at(&queue->in_order, queue->in_order.count - 1);
    flight->arrival = arrival;
    if (arrival == NEVER)
        free(flight);
    else if (last && arrival < last->arrival)
        heap_add(queue, flight);
    else
        insist(deque_push(&queue->in_order, flight));
}

struct flight *flight_queue_take(struct flight_queue *queue, uint64_t now)
{
    const struct flight *first = deque_at(&queue->in_order, 0);
    if (!first)
        return NULL;
    if (queue->count && queue->heap[0].arrival < first->arrival)
        return queue->heap[0].arrival <= now ? heap_take(queue) : NULL;
    return first->arrival <= now ? deque_remove(&queue->in_order, 0) : NULL;
}

void flight_queue_clear(struct flight_queue *queue)
{
    deque_clear(&queue->in_order, free);
    for (size_t i = 0; i < queue->count; i++)
        free(queue->heap[i].flight);
    free(queue->heap);
    *queue = (struct flight_queue){0};
}
