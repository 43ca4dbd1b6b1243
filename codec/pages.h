/*
 * Large buffers on transparent huge pages, which spare them most of their page faults and TLB
 * misses. A huge page is resident as a whole from its first touch, so only memory that is sure to
 * be used should get one.
 */
#ifndef CODEC_PAGES_H
#define CODEC_PAGES_H

#include <stddef.h>

enum {
    CACHE_LINE = 64,
    HUGE_PAGE = 2 << 20,
};

/* Both return memory for free() that begins on a cache line, or NULL. The first is for a buffer
 * that will be used whole; the second puts huge pages only between the offsets `from` and `to`,
 * of which the first is at most HUGE_PAGE. */
void *pages_alloc(size_t size);
void *pages_alloc_partly_huge(size_t size, size_t from, size_t to);

/* Gives the pages back to the kernel at once. The memory stays allocated; its contents are lost. */
void pages_release(void *memory, size_t size);

#endif
