/* The main() of every unit test. A test file defines unit_add_tests() and links unit_dep. */
#ifndef TESTS_SUPPORT_UNIT_H
#define TESTS_SUPPORT_UNIT_H

#include <check.h>
#include <stddef.h>
#include <stdint.h>

/* A size or a number of trials, with a smaller one for sanitized builds that takes the same paths.
 */
#ifdef SANITIZED
#define UNIT_SCALE(plain, sanitized) (sanitized)
#else
#define UNIT_SCALE(plain, sanitized) (plain)
#endif

void unit_add_tests(TCase *tests);

/* The seed of this run, which is printed: $FRESHET_SEED, or 1. */
uint64_t unit_seed(void);

/* SplitMix64: steps *state and returns the next value. */
uint64_t unit_random(uint64_t *state);
void unit_fill(uint64_t *state, void *bytes, size_t size);

#endif
