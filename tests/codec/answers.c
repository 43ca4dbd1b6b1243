/* The symbols of every code but RaptorQ, against those of reference.py. */
#include "codec/freshet.h"
#include "tests/support/unit.h"

#include <stdlib.h>
#include <string.h>

enum {
    SYMBOL_SIZE = 4,
    FIRST_ESIS = 500,
};

static const struct answer {
    const char *name;
    uint32_t k, esi_count;
    uint64_t digest; /* FNV-1a of the first symbols and the last */
} answers[] = {
#include "tests/codec/answers.inc"
};

/* One check is redundant, and position 4 is parity although 5 is not. */
static const char matrix[] = "0 1 5 6\n2 4 5 6\n0 1 2 4\n0 2 3\n";

static uint8_t *make_block(uint32_t k)
{
    uint8_t *block = malloc(k * SYMBOL_SIZE);
    ck_assert_ptr_nonnull(block);
    uint64_t state = k;
    for (uint32_t i = 0; i < k; i++) {
        uint64_t noise = unit_random(&state);
        for (uint32_t byte = 0; byte < SYMBOL_SIZE; byte++)
            block[i * SYMBOL_SIZE + byte] = noise >> 8 * byte;
    }
    return block;
}

static uint64_t hash_symbol(uint64_t digest, struct freshet_encoder *encoder, uint32_t esi)
{
    uint8_t symbol[SYMBOL_SIZE];
    ck_assert_int_eq(freshet_encoder_symbol(encoder, esi, symbol), FRESHET_OK);
    for (size_t i = 0; i < SYMBOL_SIZE; i++)
        digest = (digest ^ symbol[i]) * 0x100000001b3;
    return digest;
}

START_TEST(symbols_are_those_of_the_specification)
{
    const struct answer *answer = &answers[_i];
    struct freshet_code *code;
    ck_assert_int_eq(strcmp(answer->name, "matrix") == 0
                         ? freshet_code_from_matrix(&code, matrix, strlen(matrix), NULL)
                         : freshet_code_new(&code, answer->name),
                     FRESHET_OK);
    ck_assert_uint_eq(freshet_code_esi_count(code, answer->k), answer->esi_count);
    uint8_t *block = make_block(answer->k);
    struct freshet_encoder *encoder;
    ck_assert_int_eq(freshet_encoder_new(&encoder, code), FRESHET_OK);
    ck_assert_int_eq(freshet_encoder_load(encoder, answer->k, SYMBOL_SIZE, block), FRESHET_OK);

    uint64_t digest = 0xcbf29ce484222325;
    for (uint32_t esi = 0; esi < answer->esi_count && esi < FIRST_ESIS; esi++)
        digest = hash_symbol(digest, encoder, esi);
    digest = hash_symbol(digest, encoder, answer->esi_count - 1);
    ck_assert_msg(digest == answer->digest, "%s, K = %u", answer->name, answer->k);

    freshet_encoder_free(encoder);
    freshet_code_free(code);
    free(block);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, symbols_are_those_of_the_specification, 0,
                        sizeof answers / sizeof *answers);
}
