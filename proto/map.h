/* A hash map from 64-bit keys to pointers or numbers. All zeros is an empty map. */
#ifndef PROTO_MAP_H
#define PROTO_MAP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

union map_value {
    void *pointer;
    uint64_t number;
};

struct map {
    uint64_t salt; /* set it at random, so that nobody can aim keys at one spot */
    struct map_slot *slots;
    size_t capacity;
    size_t count;
};

/* The results are good until the map changes. Insertion finds a key that is there, starts a new
 * one at zero, and gives NULL for want of memory. */
union map_value *map_find(const struct map *map, uint64_t key);
union map_value *map_insert(struct map *map, uint64_t key);

/* NULL if the key is not there. */
static inline void *map_find_pointer(const struct map *map, uint64_t key)
{
    const union map_value *value = map_find(map, key);
    return value ? value->pointer : NULL;
}

void map_remove(struct map *map, uint64_t key);
void map_clear(struct map *map);

/* A key for some bytes. It may differ between releases, so it is never stored or sent. */
uint64_t hash_bytes(uint64_t salt, const void *bytes, size_t size);

#endif
