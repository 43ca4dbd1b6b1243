#include "proto/deque.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

static bool make_room(struct deque *deque)
{
    if (deque->head + deque->count < deque->capacity)
        return true;
    if (deque->head > deque->count) {
        memcpy(deque->items, deque->items + deque->head, deque->count * sizeof(void *));
        deque->head = 0;
        return true;
    }
    size_t capacity = deque->capacity ? 2 * deque->capacity : 4;
    void **items = realloc(deque->items, capacity * sizeof(void *));
    if (!items)
        return false;
    deque->items = items;
    deque->capacity = capacity;
    return true;
}

bool deque_insert(struct deque *deque, size_t index, void *item)
{
    assert(index <= deque->count);
    if (!make_room(deque))
        return false;
    void **at = deque->items + deque->head + index;
    memmove(at + 1, at, (deque->count++ - index) * sizeof(void *));
    *at = item;
    return true;
}

bool deque_push(struct deque *deque, void *item)
{
    return deque_insert(deque, deque->count, item);
}

void *deque_remove(struct deque *deque, size_t index)
{
    assert(index < deque->count);
    void **first = deque->items + deque->head;
    void *item = first[index];
    deque->count--;
    if (2 * index < deque->count) {
        memmove(first + 1, first, index * sizeof(void *));
        deque->head++;
    } else {
        memmove(first + index, first + index + 1, (deque->count - index) * sizeof(void *));
    }
    return item;
}

void deque_clear(struct deque *deque, void (*free_item)(void *item))
{
    for (size_t i = 0; free_item && i < deque->count; i++)
        free_item(deque_at(deque, i));
    free(deque->items);
    *deque = (struct deque){0};
}

size_t deque_search(const struct deque *deque, uint64_t number)
{
    size_t low = 0;
    for (size_t high = deque->count; low < high;) {
        size_t middle = low + (high - low) / 2;
        const struct interval *interval = deque->items[deque->head + middle];
        if (interval->end > number)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

void *deque_find(const struct deque *deque, uint64_t number)
{
    struct interval *interval = deque_from(deque, number);
    return interval && interval->first <= number ? interval : NULL;
}
