/*
 * A hash table from paths to small values, in a file of the staging directory. It grows without
 * moving anything; docs/storage.md has the format. Nothing of it is kept in memory, so a table is
 * just its descriptor.
 *
 * Any thread may look up. Writers keep each other out, and sync. The functions return false with
 * errno on failure.
 */
#ifndef DAEMON_STORE_PUBLISH_PATH_TABLE_H
#define DAEMON_STORE_PUBLISH_PATH_TABLE_H

#include "daemon/store/staging/staging.h"

struct path_table_format {
    char letter;         /* ends the magic */
    bool has_digest;     /* each row, after its number */
    bool keeps_greatest; /* of two numbers for one path; else the one that was written last */
};

/* The number is 0 for a path that has no row, and writing that frees a row. */
struct path_table_value {
    uint64_t number;
    uint8_t sha256[SHA256_SIZE];
};

/* What a look-up has found, and where the path's value belongs. */
struct path_table_row {
    struct path_table_value value;
    uint8_t key[SHA256_SIZE];
    uint64_t offset;
};

/* Returns a descriptor for the caller to close, or -1. `flags` is 0 or O_CREAT. errno is EPROTO if
 * the file is not a table of this format and version. */
int path_table_open(const struct staged_file *file, const struct path_table_format *format,
                    int flags);

bool path_table_find(int table, const struct path_table_format *format, const char *path,
                     struct path_table_row *row);
bool path_table_write(int table, const struct path_table_format *format,
                      const struct path_table_row *row);

/* Both of those. */
bool path_table_put(int table, const struct path_table_format *format, const char *path,
                    struct path_table_value value);

/* Adds the rows of another table. A row cannot leave its page, so one that finds that full of other
 * paths is left out; the rest are still added, and errno is then EXFULL. */
bool path_table_merge(int table, const struct path_table_format *format, int from);

#endif
