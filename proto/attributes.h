/*
 * What a file has apart from its name and its content. docs/architecture.md lists the places to
 * visit for a new attribute.
 */
#ifndef PROTO_ATTRIBUTES_H
#define PROTO_ATTRIBUTES_H

#include <stdbool.h>
#include <stdint.h>

/* Other FLUTE senders give none of them. One that is absent has the value 0. */
struct attributes {
    bool has_mode;
    uint16_t mode; /* 0777 at most */
    bool has_mtime;
    int64_t mtime;
    uint32_t mtime_nanoseconds;
};

static inline bool attributes_equal(const struct attributes *a, const struct attributes *b)
{
    return a->has_mode == b->has_mode && a->mode == b->mode && a->has_mtime == b->has_mtime &&
           a->mtime == b->mtime && a->mtime_nanoseconds == b->mtime_nanoseconds;
}

#endif
