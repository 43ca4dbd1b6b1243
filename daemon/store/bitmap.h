/* A row of bits in bytes that the caller owns. There is always a spare bit after the last. */
#ifndef DAEMON_STORE_BITMAP_H
#define DAEMON_STORE_BITMAP_H

#include <stdbool.h>
#include <stdint.h>

static inline uint64_t bitmap_size(uint64_t bits)
{
    return bits / 8 + 1;
}

static inline bool bitmap_has(const uint8_t *bitmap, uint64_t bit)
{
    return bitmap[bit / 8] >> bit % 8 & 1;
}

static inline void bitmap_put(uint8_t *bitmap, uint64_t bit, bool value)
{
    bitmap[bit / 8] = (uint8_t)((bitmap[bit / 8] & ~(1U << bit % 8)) | (unsigned)value << bit % 8);
}

#endif
