#include "codec/buffer.h"

#include <stdint.h>
#include <stdlib.h>

bool buffer_replace(void *address, size_t size, bool keep)
{
    if (size > SIZE_MAX / 4)
        return false;

    /* Blocks of one length differ a little in their needs. Room that stays untouched is free. */
    size_t capacity = size + size / 2 + 1024;
    size_t *header = pages_alloc_partly_huge(CACHE_LINE + capacity, 0, size);
    if (!header)
        return false;
    size_t *buffer = header + CACHE_LINE / sizeof *header;
    buffer[-1] = capacity;

    void *old;
    memcpy(&old, address, sizeof old);
    if (old && keep)
        memcpy(buffer, old, buffer_capacity(old));
    buffer_free(old);
    memcpy(address, &buffer, sizeof buffer);
    return true;
}

void buffer_free(void *buffer)
{
    if (buffer)
        free((char *)buffer - CACHE_LINE);
}
