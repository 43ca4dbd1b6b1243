/* A code with its encoder and decoder, and a block with some of its symbols in a random order. */
#ifndef TESTS_CODEC_FIXTURE_H
#define TESTS_CODEC_FIXTURE_H

#include "codec/freshet.h"
#include "tests/support/unit.h"

struct fixture {
    uint64_t random;
    struct freshet_code *code;
    struct freshet_encoder *encoder;
    struct freshet_decoder *decoder;

    uint32_t k;
    size_t size;
    uint8_t *block, *decoded;

    uint32_t count; /* of the symbols: the first 2 K + 60 ESIs, or all that the code has */
    uint32_t *esis;
    uint8_t *symbols; /* in the order of esis */
};

/* How many names freshet_code_name_at() has. */
int fixture_code_count(void);

/* Takes over the code. */
struct fixture fixture_of(struct freshet_code *code);
struct fixture fixture_named(const char *name);
void fixture_free(struct fixture *f);

/* Encodes the block, or random bytes if it is NULL, and starts the decoder. */
void fixture_encode(struct fixture *f, uint32_t k, size_t size, const uint8_t *block);

uint32_t fixture_random_below(struct fixture *f, uint32_t limit);
uint8_t *fixture_symbol(const struct fixture *f, uint32_t index);
void fixture_add(struct fixture *f, uint32_t index);

/* Adds symbols from this index on until the plan succeeds, and returns the index after the last. */
uint32_t fixture_add_enough(struct fixture *f, uint32_t index);

void fixture_assert_decodes(struct fixture *f);

#endif
