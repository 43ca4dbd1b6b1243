/* What the seal's fuzzer shares with its seeds. */
#ifndef TESTS_FUZZ_SEAL_KEYS_H
#define TESTS_FUZZ_SEAL_KEYS_H

#include "proto/seal.h"

static const uint8_t seed_plain[] = "the one text that is ever sealed";

static inline struct seal *seed_seal(uint8_t salt)
{
    return seal_new((uint8_t[GROUP_KEY_SIZE]){1}, (uint8_t[SEAL_SALT_SIZE]){salt});
}

#endif
