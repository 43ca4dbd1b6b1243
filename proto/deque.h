/* An array of pointers that is cheap to change near either end. All zeros is an empty one. */
#ifndef PROTO_DEQUE_H
#define PROTO_DEQUE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct deque {
    void **items;
    size_t head;
    size_t count;
    size_t capacity;
};

/* NULL past the end. */
static inline void *deque_at(const struct deque *deque, size_t index)
{
    return index < deque->count ? deque->items[deque->head + index] : NULL;
}

/* These fail for want of memory. */
bool deque_insert(struct deque *deque, size_t index, void *item);
bool deque_push(struct deque *deque, void *item);

void *deque_remove(struct deque *deque, size_t index);

/* Frees the array, and with `free_item` the items too. */
void deque_clear(struct deque *deque, void (*free_item)(void *item));

/* Numbers from `first` to just below `end`, such as the TOIs of a file. */
struct interval {
    uint64_t first;
    uint64_t end;
};

/* For items that begin with an interval, and ascend without overlap: the index of the first that
 * ends above the number, and the item that holds the number or NULL. */
size_t deque_search(const struct deque *deque, uint64_t number);
void *deque_find(const struct deque *deque, uint64_t number);

/* The item at the index of deque_search(), or NULL. */
static inline void *deque_from(const struct deque *deque, uint64_t number)
{
    return deque_at(deque, deque_search(deque, number));
}

#endif
