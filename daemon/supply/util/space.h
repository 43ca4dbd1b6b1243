/* Hands out extents of a buffer or a file, the lowest first, so that few pages are touched. It has
 * no lock. */
#ifndef DAEMON_SUPPLY_UTIL_SPACE_H
#define DAEMON_SUPPLY_UTIL_SPACE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct extent {
    uint64_t offset;
    uint64_t size;
};

struct space {
    struct extent *gaps; /* in order, and never adjacent */
    size_t count;
    size_t room;
};

void space_init(struct space *space, uint64_t size);
void space_clear(struct space *space);

/* False if no gap is large enough. */
bool space_take(struct space *space, uint64_t size, struct extent *taken);
void space_give_back(struct space *space, struct extent extent);

#endif
