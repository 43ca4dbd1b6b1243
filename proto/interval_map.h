/* A small value for each 64-bit number, kept as intervals. All zeros is a map in which all are 0.
 */
#ifndef PROTO_INTERVAL_MAP_H
#define PROTO_INTERVAL_MAP_H

#include "proto/deque.h"

enum {
    EXTENT_SIZE = 48 /* in memory, with its pointer and the allocator's overhead */
};

struct extent {
    struct interval numbers;
    unsigned value;
};

struct interval_map {
    struct deque extents; /* ascending; none has the value 0, or that of one which it touches */
};

/* The value of the number, from there to where it changes. */
struct extent interval_map_at(const struct interval_map *map, uint64_t number);

/* Fails for want of memory, and then changes nothing. */
bool interval_map_set(struct interval_map *map, struct interval numbers, unsigned value);

void interval_map_clear(struct interval_map *map);

static inline size_t interval_map_count(const struct interval_map *map)
{
    return map->extents.count;
}

/* NULL past the last. */
static inline const struct extent *interval_map_extent(const struct interval_map *map, size_t index)
{
    return deque_at(&map->extents, index);
}

#endif
