/* A binary heap of borrowed items, any of which can be taken out. */
#ifndef DAEMON_SUPPLY_UTIL_HEAP_H
#define DAEMON_SUPPLY_UTIL_HEAP_H

#include "proto/deque.h"

/* Embed it, as zeros. It is in one heap at most, and heap.c's to write. */
struct heap_item {
    struct heap *heap; /* or NULL */
    size_t index;
};

/* Start it with the function alone. It holds no memory while it is empty. */
struct heap {
    bool (*precedes)(const struct heap_item *a, const struct heap_item *b);
    struct deque items; /* the first is the first; the others are in no useful order */
};

/* Also moves an item from another heap, or to its place after its key has changed. */
void heap_put(struct heap *heap, struct heap_item *item);

/* From whichever heap it is in, if any. */
void heap_remove(struct heap_item *item);

#endif
