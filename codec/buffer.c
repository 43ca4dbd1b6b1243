#include "codec/buffer.h"

#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>

enum {
    HUGE_PAGE = 2 << 20
};

/* Huge pages spare a large buffer most of its page faults and TLB misses. Only the part that is
 * sure to be used gets them. */
static void *allocate(size_t size, size_t used)
{
    size_t alignment = used < HUGE_PAGE ? CACHE_LINE : HUGE_PAGE;
    void *memory = aligned_alloc(alignment, (size + alignment - 1) / alignment * alignment);
#ifdef MADV_HUGEPAGE
    if (memory && alignment == HUGE_PAGE)
        madvise(memory, used / HUGE_PAGE * HUGE_PAGE, MADV_HUGEPAGE);
#endif
    return memory;
}

bool buffer_replace(void *address, size_t size, bool keep)
{
    if (size > SIZE_MAX / 4)
        return false;

    /* Blocks of one length differ a little in their needs. Room that stays untouched is free. */
    size_t capacity = size + size / 2 + 1024;
    size_t *header = allocate(CACHE_LINE + capacity, size);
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
