#include "proto/map.h"

#include <assert.h>
#include <stdlib.h>
#include <xxhash.h>

#include "proto/base.h"

struct map_slot {
    uint64_t key;
    union map_value value;
    bool used;
};

static size_t home_of(const struct map *map, uint64_t key)
{
    return (size_t)mix64(key ^ map->salt) & (map->capacity - 1);
}

/* The key's slot, or the free one where it belongs. */
static struct map_slot *probe(const struct map *map, uint64_t key)
{
    assert(map->count < map->capacity);
    size_t at = home_of(map, key);
    while (map->slots[at].used && map->slots[at].key != key)
        at = (at + 1) & (map->capacity - 1);
    return &map->slots[at];
}

static bool grow(struct map *map)
{
    struct map larger = *map;
    larger.capacity = map->capacity ? 2 * map->capacity : 8;
    larger.slots = calloc(larger.capacity, sizeof *larger.slots);
    if (!larger.slots)
        return false;
    for (size_t i = 0; i < map->capacity; i++)
        if (map->slots[i].used)
            *probe(&larger, map->slots[i].key) = map->slots[i];
    free(map->slots);
    *map = larger;
    return true;
}

union map_value *map_find(const struct map *map, uint64_t key)
{
    if (!map->count)
        return NULL;
    struct map_slot *slot = probe(map, key);
    return slot->used ? &slot->value : NULL;
}

union map_value *map_insert(struct map *map, uint64_t key)
{
    if (2 * map->count >= map->capacity && !grow(map))
        return NULL;
    struct map_slot *slot = probe(map, key);
    if (!slot->used) {
        *slot = (struct map_slot){.key = key, .value.number = 0, .used = true};
        map->count++;
    }
    return &slot->value;
}

void map_remove(struct map *map, uint64_t key)
{
    if (!map_find(map, key))
        return;

    /* Later slots of the cluster move up, or a search for them would stop at the hole. */
    size_t mask = map->capacity - 1;
    size_t hole = (size_t)(probe(map, key) - map->slots);
    for (size_t at = (hole + 1) & mask; map->slots[at].used; at = (at + 1) & mask) {
        if (((at - home_of(map, map->slots[at].key)) & mask) >= ((at - hole) & mask)) {
            map->slots[hole] = map->slots[at];
            hole = at;
        }
    }
    map->slots[hole].used = false;
    map->count--;
}

void map_clear(struct map *map)
{
    free(map->slots);
    *map = (struct map){.salt = map->salt};
}

uint64_t hash_bytes(uint64_t salt, const void *bytes, size_t size)
{
    return XXH3_64bits_withSeed(bytes, size, salt);
}
