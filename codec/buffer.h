/*
 * Arrays that only grow, so that their owner stops allocating once it is warm. A buffer is a plain
 * pointer that starts as NULL. Its capacity is kept in the cache line before the first element.
 */
#ifndef CODEC_BUFFER_H
#define CODEC_BUFFER_H

#include <stdbool.h>
#include <stddef.h>
#include <string.h>

#include "codec/pages.h"

/* Both make room for count elements, or return false and change nothing. Only BUFFER_GROW() keeps
 * the contents. */
#define BUFFER_RESERVE(buffer, count) buffer_fit(&(buffer), count, sizeof *(buffer), false)
#define BUFFER_GROW(buffer, count) buffer_fit(&(buffer), count, sizeof *(buffer), true)

void buffer_free(void *buffer);

/* The rest serves the macros. `address` is that of the buffer's pointer, whatever its type. */
bool buffer_replace(void *address, size_t size, bool keep);

static inline size_t buffer_capacity(const void *buffer)
{
    return buffer ? ((const size_t *)buffer)[-1] : 0;
}

static inline bool buffer_fit(void *address, size_t count, size_t element, bool keep)
{
    void *buffer;
    size_t size;
    memcpy(&buffer, address, sizeof buffer);
    if (__builtin_mul_overflow(count, element, &size))
        return false;
    return size < buffer_capacity(buffer) || buffer_replace(address, size, keep);
}

#endif
