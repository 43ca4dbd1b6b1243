/* The watched files that cannot go for now, as `freshet status` shows them. */
#ifndef DAEMON_SUPPLY_HELD_FILES_H
#define DAEMON_SUPPLY_HELD_FILES_H

#include <stddef.h>
#include <stdint.h>

enum {
    MAX_HELD_LISTED = 20
};

struct held_file {
    char *path;
    char reason[128];
};

struct held_files {
    uint64_t count;
    size_t listed; /* those that have been held longest */
    struct held_file files[MAX_HELD_LISTED];
};

#endif
