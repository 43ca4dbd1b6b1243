/* The paths that the user gave, the names that they arrive under, and the patterns that choose
 * among their files. Once they are resolved they never change, so any thread may have them. */
#ifndef DAEMON_SUPPLY_SCAN_ROOTS_H
#define DAEMON_SUPPLY_SCAN_ROOTS_H

#include "conf/settings.h"
#include "daemon/supply/scan/local_file.h"

struct root {
    char *path;
    char *name; /* NULL for a watched directory, whose contents arrive without it */
};

/* Only the last two fields are for others to read. */
struct roots {
    bool watches;
    bool removes_sent;
    char *move_sent;
    struct patterns *exclude;
    struct patterns *priority;

    size_t count;
    struct root items[];
};

/* Copies the settings, and does not touch the disk. */
struct roots *roots_new(const struct settings *settings);
void roots_free(struct roots *roots);

/* Finds the names. Logs why it fails: a path is not there, or two of them clash. */
bool roots_resolve(struct roots *roots);

/* Whether that would succeed, as far as can be told without a change and while paths are missing.
 */
bool roots_check(const struct settings *settings);

/* As named_path_stat(), or FILE_IS_EXCLUDED. What is excluded whatever its type is not touched. */
int roots_stat(const struct roots *roots, struct named_path at, struct stat *status);

/* By its own name. The caller knows whether a directory above it has priority. */
bool roots_give_priority(const struct roots *roots, const char *name, bool is_directory);

#endif
