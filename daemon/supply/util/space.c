#include "daemon/supply/util/space.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/supply/util/memory.h"

static void insert_gap(struct space *space, size_t at, struct extent gap)
{
    if (space->count == space->room) {
        space->room = 2 * space->room + 8;
        space->gaps = must_have(reallocarray(space->gaps, space->room, sizeof gap));
    }
    memmove(space->gaps + at + 1, space->gaps + at, (space->count++ - at) * sizeof gap);
    space->gaps[at] = gap;
}

static void remove_gap(struct space *space, size_t at)
{
    memmove(space->gaps + at, space->gaps + at + 1, (--space->count - at) * sizeof *space->gaps);
}

static void merge_with_next(struct space *space, size_t at)
{
    struct extent *gap = &space->gaps[at];
    if (at + 1 < space->count && gap->offset + gap->size == gap[1].offset) {
        gap->size += gap[1].size;
        remove_gap(space, at + 1);
    }
}

void space_init(struct space *space, uint64_t size)
{
    *space = (struct space){0};
    insert_gap(space, 0, (struct extent){0, size});
}

void space_clear(struct space *space)
{
    free(space->gaps);
}

bool space_take(struct space *space, uint64_t size, struct extent *taken)
{
    for (size_t at = 0; at < space->count; at++) {
        struct extent *gap = &space->gaps[at];
        if (gap->size < size)
            continue;
        *taken = (struct extent){gap->offset, size};
        gap->offset += size;
        gap->size -= size;
        if (gap->size == 0)
            remove_gap(space, at);
        return true;
    }
    return false;
}

void space_give_back(struct space *space, struct extent extent)
{
    if (extent.size == 0)
        return;
    size_t at = space->count;
    while (at > 0 && space->gaps[at - 1].offset > extent.offset)
        at--;
    assert(at == 0 || space->gaps[at - 1].offset + space->gaps[at - 1].size <= extent.offset);
    assert(at == space->count || extent.offset + extent.size <= space->gaps[at].offset);
    insert_gap(space, at, extent);
    merge_with_next(space, at);
    if (at > 0)
        merge_with_next(space, at - 1);
}
