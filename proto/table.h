/* A hash table from 64-bit keys to pointers or numbers. All zeros is an empty table. */
#ifndef PROTO_TABLE_H
#define PROTO_TABLE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

union table_value {
    void *pointer;
    uint64_t number;
};

struct table {
    uint64_t salt; /* set it at random, so that nobody can aim keys at one spot */
    struct table_slot *slots;
    size_t capacity;
    size_t count;
};

/* The results are good until the table changes. Insertion finds a key that is there, starts a new
 * one at zero, and gives NULL for want of memory. */
union table_value *table_find(const struct table *table, uint64_t key);
union table_value *table_insert(struct table *table, uint64_t key);

void table_remove(struct table *table, uint64_t key);
void table_clear(struct table *table);

uint64_t hash_bytes(uint64_t salt, const void *bytes, size_t size);

#endif
