/* The paths that the user gave, and the names that they arrive under. They never change, so
 * any thread may have them. */
#ifndef DAEMON_SUPPLY_SCAN_ROOTS_H
#define DAEMON_SUPPLY_SCAN_ROOTS_H

#include "conf/settings.h"

struct root {
    char *path;
    char *name; /* NULL for a watched directory, whose contents arrive without it */
};

struct roots {
    size_t count;
    struct root items[];
};

/* Logs why it returns NULL: a path is not there, or two of them clash. */
struct roots *roots_new(const struct settings *settings);
void roots_free(struct roots *roots);

#endif
