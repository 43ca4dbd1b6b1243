/* Why files are held back, and when to look at each again. It tells the log of a long hold. */
#ifndef DAEMON_SUPPLY_WATCH_HOLDS_H
#define DAEMON_SUPPLY_WATCH_HOLDS_H

#include <stdbool.h>

#include "daemon/supply/held_files.h"

struct holds;
struct hold;

struct hold_reason {
    const char *text; /* a constant */
    int error;        /* an errno value to follow it, or 0 */
    bool is_logged;   /* by someone else */
};

/* The function gives a file's path, for free(). Every hold must be released before the end. */
struct holds *holds_new(char *(*path_of)(const void *file));
void holds_free(struct holds *holds);

/* Begins a hold if *hold is NULL, and else gives it a new reason. It is not due until it is set. */
void holds_put(struct holds *holds, struct hold **hold, void *file, struct hold_reason reason);

/* These do nothing if there is no hold. The time may be NEVER. */
void holds_set_due(struct holds *holds, struct hold *hold, uint64_t due);
void holds_release(struct holds *holds, struct hold **hold);

/* The earliest time that is set, or NEVER. */
uint64_t holds_due(const struct holds *holds);

/* A file whose time had come by `now`, and is no longer set; or NULL. */
void *holds_take_due(struct holds *holds, uint64_t now);

void holds_log_lasting(struct holds *holds);

/* Both add to the list as far as it has room. Only the first counts. */
void holds_list(const struct holds *holds, struct held_files *held);
void holds_list_other(const struct holds *holds, struct held_files *held, const void *file,
                      struct hold_reason reason);

void held_files_clear(struct held_files *held);

#endif
