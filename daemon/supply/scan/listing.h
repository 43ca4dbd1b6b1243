/* The names in a directory, in the order of their bytes. It holds no descriptor, and only so many
 * names at a time: a huge directory is read more than once. */
#ifndef DAEMON_SUPPLY_SCAN_LISTING_H
#define DAEMON_SUPPLY_SCAN_LISTING_H

#include "proto/deque.h"

enum {
    LISTING_WINDOW = 1 << 16
};

/* Start it with the first two fields, and zeros. The rest is listing.c's to write. */
struct listing {
    const char *directory; /* borrowed */
    size_t window;         /* the most names to keep from one reading */

    char *last;         /* that was given out */
    struct deque names; /* that follow it */
    bool complete;      /* no name comes after these */
    int error;          /* an errno value, if that is why the names ended */
};

/* The name is good until the next call. NULL after the last. */
const char *listing_next(struct listing *listing);
void listing_clear(struct listing *listing);

#endif
