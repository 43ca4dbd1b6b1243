#ifndef TESTS_FUZZ_SEEDS_H
#define TESTS_FUZZ_SEEDS_H

#include "proto/bytes.h"

/* The seed is the two spans, joined. */
void seeds_save(const char *target, struct span head, struct span rest);

void seeds_save_sessions(void);

#endif
