#include "daemon/supply/util/heap.h"

#include "daemon/supply/util/memory.h"

static void place(struct heap *heap, struct heap_item *item, size_t index)
{
    heap->items.items[heap->items.head + index] = item;
    *item = (struct heap_item){heap, index};
}

/* NULL if there is none. */
static struct heap_item *first_child(const struct heap *heap, size_t index)
{
    struct heap_item *left = deque_at(&heap->items, 2 * index + 1);
    struct heap_item *right = deque_at(&heap->items, 2 * index + 2);
    return right && heap->precedes(right, left) ? right : left;
}

/* Fills the gap at this index, by moving it up or down until the item fits. */
static void sift(struct heap *heap, struct heap_item *item, size_t index)
{
    while (index > 0 && heap->precedes(item, deque_at(&heap->items, (index - 1) / 2))) {
        place(heap, deque_at(&heap->items, (index - 1) / 2), index);
        index = (index - 1) / 2;
    }
    for (struct heap_item *child;
         (child = first_child(heap, index)) && heap->precedes(child, item);) {
        size_t below = child->index;
        place(heap, child, index);
        index = below;
    }
    place(heap, item, index);
}

void heap_put(struct heap *heap, struct heap_item *item)
{
    heap_remove(item);
    must_push(&heap->items, item);
    sift(heap, item, heap->items.count - 1);
}

void heap_remove(struct heap_item *item)
{
    struct heap *heap = item->heap;
    if (!heap)
        return;
    struct heap_item *last = deque_remove(&heap->items, heap->items.count - 1);
    if (last != item)
        sift(heap, last, item->index);
    if (!heap->items.count)
        deque_clear(&heap->items, NULL);
    item->heap = NULL;
}
