/* Whether a file in a watched directory is complete. */
#ifndef DAEMON_SUPPLY_SETTLE_H
#define DAEMON_SUPPLY_SETTLE_H

#include <stdint.h>
#include <sys/stat.h>

/* What was last seen to happen to it. */
enum sighting {
    SIGHTING_FOUND,
    SIGHTING_CREATED,
    SIGHTING_FINISHED, /* closed after writing, or moved in */
};

/* 0 if it is complete; otherwise the microseconds after which to ask again. */
uint64_t settle_delay(const char *file, const struct stat *status, enum sighting sighting);

#endif
