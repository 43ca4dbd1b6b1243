/* What the simulation's own parts need, without the bookkeeping of Check's assertions. */
#ifndef TESTS_SIMULATION_MUST_H
#define TESTS_SIMULATION_MUST_H

#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

#include "proto/base.h"

#define insist(condition) insist_at((condition), #condition, __FILE__, __LINE__)

static inline void insist_at(bool holds, const char *text, const char *file, int line)
{
    if (!holds) {
        fprintf(stderr, "%s:%d: %s does not hold\n", file, line, text);
        abort();
    }
}

static inline void *must(void *allocated)
{
    insist(allocated);
    return allocated;
}

static inline bool happens(uint64_t *random, double chance)
{
    return chance > 0 && (double)(random_next(random) >> 11) < chance * 0x1p53;
}

#endif
