/* The state and the steps of settings_load(). A step that returns false has written the error. */
#ifndef CONF_LOAD_H
#define CONF_LOAD_H

#include "conf/value.h"

/* Where a value came from: one of these, or a line of the file. */
enum {
    FROM_NOWHERE = 0,
    FROM_FLAG = -1,
    FROM_FILE = -2, /* no one line of it */
};

struct load {
    struct settings *settings;
    int origins[TABLE_CAPACITY];
    char *error;
};

/* Writes the error, after the file and line if that is the origin, and returns false. */
bool load_fail(struct load *load, int origin, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Parses one item of a value into `settings`, and fails with its origin and the cause. */
bool load_item(struct load *load, struct settings *settings, const struct setting *setting,
               const char *text, int origin);

/* Reads what follows the command's name. */
enum settings_result load_arguments(struct load *load, char *const *words, int count);

/* These leave alone what a flag has set. */
bool load_file(struct load *load);
bool load_file_bytes(struct load *load, const char *bytes, size_t size);

/* In rules.c, which leaves the origins as they are. */
bool load_defaults(struct load *load);
bool load_default_loss(struct load *load); /* again, once `expect` has changed */
bool load_check(struct load *load);

#endif
