#include "codec/pages.h"

#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

static size_t round_up(size_t size, size_t unit)
{
    return (size + unit - 1) / unit * unit;
}

/* Advises on the whole units that lie inside the range. */
static void advise(char *memory, size_t size, size_t unit, int advice)
{
    size_t lead = round_up((uintptr_t)memory, unit) - (uintptr_t)memory;
    if (size >= lead + unit)
        madvise(memory + lead, (size - lead) / unit * unit, advice);
}

void *pages_alloc_partly_huge(size_t size, size_t from, size_t to)
{
    size_t alignment = to < HUGE_PAGE ? CACHE_LINE : HUGE_PAGE;
    char *memory = aligned_alloc(alignment, round_up(size, alignment));
    if (memory && to >= HUGE_PAGE) {
        advise(memory, round_up(from, HUGE_PAGE), HUGE_PAGE, MADV_NOHUGEPAGE);
        advise(memory + from, to - from, HUGE_PAGE, MADV_HUGEPAGE);
    }
    return memory;
}

void *pages_alloc(size_t size)
{
    /* From a quarter of a huge page on, clearing all of it costs less than the small faults. */
    if (size >= HUGE_PAGE / 4)
        size = round_up(size, HUGE_PAGE);
    return pages_alloc_partly_huge(size, 0, size);
}

void pages_release(void *memory, size_t size)
{
    advise(memory, size, (size_t)sysconf(_SC_PAGESIZE), MADV_DONTNEED);
}
