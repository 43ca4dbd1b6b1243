/* Finds the name that a misspelt word was meant to be. */
#ifndef CONF_SUGGEST_H
#define CONF_SUGGEST_H

#include <stddef.h>

/* Set `typed`, leave the rest zero, and offer every name in turn. */
struct suggestion {
    const char *typed;
    const char *best; /* NULL while no name is near enough */
    size_t distance;
};

void suggestion_offer(struct suggestion *suggestion, const char *name);

#endif
