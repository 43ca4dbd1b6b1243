/* Numbers as people write them. The arithmetic is in integers, so equal values come out equal. */
#ifndef CONF_NUMBER_H
#define CONF_NUMBER_H

#include <stdint.h>

#include "conf/text.h"

/* digits * 10^exponent, and the text after it. */
struct number {
    uint64_t digits;
    int exponent;
    size_t decimals;
    const char *unit;
};

/* The example goes into the reason for a text that is no number. */
bool number_scan(struct number *number, const char *text, const char *example,
                 char why[REASON_SIZE]);

/* Returns false on overflow. Rounds down. */
bool number_multiply(const struct number *number, uint64_t scale, uint64_t *value, bool *exact);

#endif
