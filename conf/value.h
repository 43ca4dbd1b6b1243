/*
 * The types of settings. Flags and files both give a value as items of text, and a type turns
 * them into a field and back. Printing, comparing and copying all go through that text.
 */
#ifndef CONF_VALUE_H
#define CONF_VALUE_H

#include "conf/table.h"
#include "conf/text.h"

enum {
    SPELLING_SIZE = 64,
    NAME_LENGTH = 63,  /* of a receiver or an instance */
    PERCENT = 1000000, /* the unit of a percentage's min and max */
};

struct value_type {
    /* Stores an item in a cleared field, or adds it to a list. */
    bool (*parse)(const struct setting *setting, void *field, const char *text,
                  char why[REASON_SIZE]);

    /* An item in its canonical spelling, which may lie in `buffer`; NULL if there is none. Only a
     * list is asked for more than the first. */
    const char *(*spell)(const struct setting *setting, const void *field, size_t index,
                         char buffer[SPELLING_SIZE]);

    /* Frees what the field holds and marks it as not given. */
    void (*clear)(const struct setting *setting, void *field);

    bool list;
    bool verbatim; /* blanks around an item are part of it */
    bool unquoted; /* libconfig has a type for it */
};

/* quantity.c. A number that is not given is 0, or SETTING_UNSET if 0 is in its range. */
extern const struct value_type value_count;
extern const struct value_type value_size;
extern const struct value_type value_rate;
extern const struct value_type value_duration;
extern const struct value_type value_percent;

/* endpoint.c */
extern const struct value_type value_endpoints;
extern const struct value_type value_listener;
extern const struct value_type value_host;

/* value.c */
extern const struct value_type value_switch;
extern const struct value_type value_string;
extern const struct value_type value_strings;
extern const struct value_type value_patterns;
extern const struct value_type value_command;
extern const struct value_type value_instance;
extern const struct value_type value_url;
extern const struct value_type value_expectation;
extern const struct value_type value_choice; /* stored as a string */
extern const struct value_type value_enum;   /* stored as its index */
extern const struct value_type value_code;

/* The types' functions, on the setting's field in `settings`. Unless the setting is a list,
 * value_parse() replaces what was there. */
bool value_parse(const struct setting *setting, struct settings *settings, const char *text,
                 char why[REASON_SIZE]);
const char *value_spell(const struct setting *setting, const struct settings *settings,
                        size_t index, char buffer[SPELLING_SIZE]);
void value_clear(const struct setting *setting, struct settings *settings);

/* Adds a setting's choices to a string, with commas between them. */
void value_list_choices(const struct setting *setting, char *buffer, size_t size);

bool endpoint_is_wildcard(const union endpoint *endpoint);

#define MATRIX_CODE "matrix"
#define INSTANCE_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_."

#endif
