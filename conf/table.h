/* The table of settings, and of the commands that take them. */
#ifndef CONF_TABLE_H
#define CONF_TABLE_H

#include "conf/settings.h"

#define COUNT_OF(array) (sizeof(array) / sizeof *(array))

enum {
    TABLE_CAPACITY = 96
};

/* A name may have several rows, for different commands. */
struct setting {
    const char *name;
    size_t offset;     /* of its field in struct settings */
    unsigned commands; /* a bit for each enum command */
    const struct value_type *type;
    const char *argument; /* what --help calls its value; NULL for a switch */
    const char *help;

    char letter;
    const char *initial;        /* the default, as a user would write it */
    uint64_t min;               /* of a number */
    uint64_t max;               /* of a number, or of a string's length */
    const char *zero_word;      /* stands for the number 0, which is otherwise out of range */
    const char *const *choices; /* ends in NULL */
    size_t given_offset;        /* if not 0, of a bool that tells a given value from a default */
    bool live;                  /* a reload may change it */
    bool positional;            /* the next argument that is not a flag sets it */
    bool no_flag;
    bool unprinted; /* says how to treat the settings, and is not one of them */
};

struct command_row {
    const char *name;
    const char *arguments;
    const char *summary;
};

/* Indexed by enum command. The last name is NULL. */
extern const struct command_row table_commands[];

/* The command's row after `previous`, its first after NULL, and NULL after its last. */
const struct setting *table_next(enum command command, const struct setting *previous);
const struct setting *table_find(enum command command, const char *name);

/* The row's place in the table, below TABLE_CAPACITY. */
size_t table_index(const struct setting *setting);

#endif
