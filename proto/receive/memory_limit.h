/*
 * How much memory the receiver uses. Tables are refused when they would pass the limit. Held
 * packets are not, but they can be dropped, and so give way to tables.
 */
#ifndef PROTO_RECEIVE_MEMORY_LIMIT_H
#define PROTO_RECEIVE_MEMORY_LIMIT_H

#include <assert.h>
#include <stdbool.h>
#include <stddef.h>

#include "proto/base.h"
#include "proto/interval_map.h"

enum memory_use {
    MEMORY_TABLES,
    MEMORY_PACKETS,
    MEMORY_USES,
};

/* All but the limit starts at zero. */
struct memory_limit {
    size_t limit;
    size_t used[MEMORY_USES];
};

/* Counts bytes that are allocated already, even past the limit. */
static inline void memory_charge(struct memory_limit *memory, enum memory_use use, size_t bytes)
{
    memory->used[use] += bytes;
}

static inline void memory_uncharge(struct memory_limit *memory, enum memory_use use, size_t bytes)
{
    assert(bytes <= memory->used[use]);
    memory->used[use] -= bytes;
}

static inline size_t memory_room_for_tables(const struct memory_limit *memory)
{
    return memory->limit - min64(memory->used[MEMORY_TABLES], memory->limit);
}

/* Charges for a table only if it fits. */
static inline bool memory_try_charge(struct memory_limit *memory, size_t bytes)
{
    if (bytes > memory_room_for_tables(memory))
        return false;
    memory_charge(memory, MEMORY_TABLES, bytes);
    return true;
}

/* As interval_map_set() and interval_map_clear(), for a map that is charged as a table. */
static inline bool memory_set_extent(struct memory_limit *memory, struct interval_map *map,
                                     struct interval numbers, unsigned value)
{
    memory_uncharge(memory, MEMORY_TABLES, interval_map_count(map) * EXTENT_SIZE);
    bool done = interval_map_set(map, numbers, value);
    memory_charge(memory, MEMORY_TABLES, interval_map_count(map) * EXTENT_SIZE);
    return done;
}

static inline void memory_clear_extents(struct memory_limit *memory, struct interval_map *map)
{
    memory_uncharge(memory, MEMORY_TABLES, interval_map_count(map) * EXTENT_SIZE);
    interval_map_clear(map);
}

static inline bool memory_is_over_limit(const struct memory_limit *memory)
{
    return memory->used[MEMORY_TABLES] > memory->limit;
}

/* Time to evict sessions that make no progress. */
static inline bool memory_is_short(const struct memory_limit *memory)
{
    return memory->used[MEMORY_TABLES] > memory->limit / 4 * 3;
}

static inline bool memory_is_half_used(const struct memory_limit *memory)
{
    return memory->used[MEMORY_TABLES] > memory->limit / 2;
}

/* For what is merely nice to have. */
static inline bool memory_has_plenty(const struct memory_limit *memory, size_t bytes)
{
    return memory->used[MEMORY_TABLES] + bytes <= memory->limit / 4;
}

/* Files that took all the memory would leave none to receive them in. */
static inline bool memory_admits_files(const struct memory_limit *memory)
{
    return memory->used[MEMORY_TABLES] < memory->limit / 8 * 7;
}

static inline bool memory_holds_too_many_packets(const struct memory_limit *memory)
{
    return memory->used[MEMORY_PACKETS] > min64(memory->limit / 3, memory_room_for_tables(memory));
}

/* All that was charged has been given back. */
static inline bool memory_is_balanced(const struct memory_limit *memory)
{
    return !memory->used[MEMORY_TABLES] && !memory->used[MEMORY_PACKETS];
}

#endif
