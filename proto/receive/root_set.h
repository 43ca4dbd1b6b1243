/*
 * The first parts of the paths that a session has announced, which are what its sender was told to
 * send. They tell a sender that was restarted from one with other files. All zeros is an empty set.
 */
#ifndef PROTO_RECEIVE_ROOT_SET_H
#define PROTO_RECEIVE_ROOT_SET_H

#include <string.h>

#include "proto/map.h"

enum {
    ROOT_SET_BITS = 4096
};

/* A Bloom filter with one hash, so sets of hundreds are likely to seem to overlap. */
struct root_set {
    uint64_t words[ROOT_SET_BITS / 64];
};

static inline void root_set_add(struct root_set *set, const char *path)
{
    uint64_t bit = hash_bytes(0, path, strcspn(path, "/")) % ROOT_SET_BITS;
    set->words[bit / 64] |= UINT64_C(1) << bit % 64;
}

static inline void root_set_merge(struct root_set *set, const struct root_set *other)
{
    for (size_t i = 0; i < ROOT_SET_BITS / 64; i++)
        set->words[i] |= other->words[i];
}

static inline bool root_set_overlaps(const struct root_set *a, const struct root_set *b)
{
    for (size_t i = 0; i < ROOT_SET_BITS / 64; i++)
        if (a->words[i] & b->words[i])
            return true;
    return false;
}

#endif
