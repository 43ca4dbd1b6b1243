#include "proto/interval_map.h"

#include <stdlib.h>

struct extent interval_map_at(const struct interval_map *map, uint64_t number)
{
    const struct extent *next = deque_from(&map->extents, number);
    if (next && next->numbers.first <= number)
        return (struct extent){{number, next->numbers.end}, next->value};
    return (struct extent){{number, next ? next->numbers.first : UINT64_MAX}, 0};
}

static bool insert(struct deque *extents, size_t index, struct extent extent)
{
    struct extent *copy = malloc(sizeof *copy);
    if (!copy || !deque_insert(extents, index, copy)) {
        free(copy);
        return false;
    }
    *copy = extent;
    return true;
}

/* Afterwards no extent has numbers on both sides of the boundary. */
static bool split(struct deque *extents, uint64_t boundary)
{
    size_t index = deque_search(extents, boundary);
    struct extent *extent = deque_at(extents, index);
    if (!extent || extent->numbers.first >= boundary)
        return true;
    if (!insert(extents, index + 1,
                (struct extent){{boundary, extent->numbers.end}, extent->value}))
        return false;
    extent->numbers.end = boundary;
    return true;
}

static void join(struct deque *extents, uint64_t boundary)
{
    size_t index = deque_search(extents, boundary);
    struct extent *before = deque_at(extents, index - 1);
    const struct extent *after = deque_at(extents, index);
    if (before && after && before->numbers.end == after->numbers.first &&
        before->value == after->value) {
        before->numbers.end = after->numbers.end;
        free(deque_remove(extents, index));
    }
}

/* The numbers begin and end between extents. */
static bool replace(struct deque *extents, struct interval numbers, unsigned value)
{
    size_t index = deque_search(extents, numbers.first);
    size_t covered = deque_search(extents, numbers.end) - index;
    if (value && !insert(extents, index++, (struct extent){numbers, value}))
        return false;
    while (covered--)
        free(deque_remove(extents, index));
    return true;
}

bool interval_map_set(struct interval_map *map, struct interval numbers, unsigned value)
{
    struct deque *extents = &map->extents;
    if (numbers.first >= numbers.end)
        return true;
    bool done = split(extents, numbers.first) && split(extents, numbers.end) &&
                replace(extents, numbers, value);
    join(extents, numbers.first);
    join(extents, numbers.end);
    return done;
}

void interval_map_clear(struct interval_map *map)
{
    deque_clear(&map->extents, free);
}
