/*
 * The patterns of exclude and priority, by the "pattern matching rules" of rsync(1). As with its
 * --exclude, the first that matches decides, one that begins with "+ " makes an exception, "- " may
 * begin any other, and "!" cancels those before it.
 *
 * Matching takes time in proportion to the name's length times the pattern's, whatever they hold.
 * Patterns never change once they are made, so any thread may use them.
 */
#ifndef CONF_PATTERN_H
#define CONF_PATTERN_H

#include "conf/settings.h"

enum {
    MAX_PATTERN_LENGTH = 4095
};

/* What is wrong with it, as words that follow the pattern in a message; or NULL. */
const char *pattern_fault(const char *text);

struct patterns;

/* None of the texts may have a fault. NULL for want of memory. */
struct patterns *patterns_new(const struct string_list *texts);
void patterns_free(struct patterns *patterns);

/* The name is relative. What is under a directory that matches is the caller's concern. */
bool patterns_match(const struct patterns *patterns, const char *name, bool is_directory);

#endif
