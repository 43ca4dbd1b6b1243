#include "proto/table.h"

#include <stdlib.h>
#include <string.h>

#include "proto/base.h"

struct table_slot {
    uint64_t key;
    union table_value value;
    bool used;
};

static size_t home_of(const struct table *table, uint64_t key)
{
    return (size_t)mix64(key ^ table->salt) & (table->capacity - 1);
}

/* The key's slot, or the free one where it belongs. */
static struct table_slot *probe(const struct table *table, uint64_t key)
{
    size_t at = home_of(table, key);
    while (table->slots[at].used && table->slots[at].key != key)
        at = (at + 1) & (table->capacity - 1);
    return &table->slots[at];
}

static bool grow(struct table *table)
{
    struct table larger = *table;
    larger.capacity = table->capacity ? 2 * table->capacity : 8;
    larger.slots = calloc(larger.capacity, sizeof *larger.slots);
    if (!larger.slots)
        return false;
    for (size_t i = 0; i < table->capacity; i++)
        if (table->slots[i].used)
            *probe(&larger, table->slots[i].key) = table->slots[i];
    free(table->slots);
    *table = larger;
    return true;
}

union table_value *table_find(const struct table *table, uint64_t key)
{
    if (!table->count)
        return NULL;
    struct table_slot *slot = probe(table, key);
    return slot->used ? &slot->value : NULL;
}

union table_value *table_insert(struct table *table, uint64_t key)
{
    if (2 * table->count >= table->capacity && !grow(table))
        return NULL;
    struct table_slot *slot = probe(table, key);
    if (!slot->used) {
        *slot = (struct table_slot){.key = key, .value.number = 0, .used = true};
        table->count++;
    }
    return &slot->value;
}

void table_remove(struct table *table, uint64_t key)
{
    if (!table_find(table, key))
        return;

    /* Later slots of the cluster move up, or a search for them would stop at the hole. */
    size_t mask = table->capacity - 1;
    size_t hole = (size_t)(probe(table, key) - table->slots);
    for (size_t at = (hole + 1) & mask; table->slots[at].used; at = (at + 1) & mask) {
        if (((at - home_of(table, table->slots[at].key)) & mask) >= ((at - hole) & mask)) {
            table->slots[hole] = table->slots[at];
            hole = at;
        }
    }
    table->slots[hole].used = false;
    table->count--;
}

void table_clear(struct table *table)
{
    free(table->slots);
    *table = (struct table){.salt = table->salt};
}

uint64_t hash_bytes(uint64_t salt, const void *bytes, size_t size)
{
    uint64_t hash = mix64(salt ^ size);
    for (size_t at = 0; at < size; at += sizeof hash) {
        uint64_t word = 0;
        memcpy(&word, (const uint8_t *)bytes + at, min64(size - at, sizeof word));
        hash = mix64(hash ^ word);
    }
    return hash;
}
