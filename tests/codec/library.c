/* What freshet.h promises of codes, encoders and decoders. */
#include "codec/kernels.h"
#include "tests/codec/fixture.h"

#include <pthread.h>
#include <stdlib.h>

static uint32_t at_most_max_k(const struct fixture *f, uint32_t k)
{
    return (uint32_t)min_size(k, freshet_code_max_k(f->code));
}

START_TEST(any_symbol_size_survives_any_pair_of_cpus)
{
    static const size_t sizes[] = {1, 4, 7, 15, 31, 63, 64, 65, 385, 1432, 1452, 1537, 9001};
    struct fixture f = fixture_named(freshet_code_name_at(_i));
    for (size_t version = 0; kernels_at(version); version++) {
        encoder_set_kernels(f.encoder, kernels_at(version));
        decoder_set_kernels(f.decoder, kernels_at(kernels_at(version + 1) ? version + 1 : 0));
        for (size_t i = 0; i < sizeof sizes / sizeof sizes[0]; i++) {
            fixture_encode(&f, at_most_max_k(&f, 1 + fixture_random_below(&f, 40)), sizes[i], NULL);
            fixture_add_enough(&f, 0);
            fixture_assert_decodes(&f);
        }
    }
    fixture_free(&f);
}
END_TEST

START_TEST(longest_block_decodes)
{
    struct fixture f = fixture_named(_i ? "none" : "raptorq");
    ck_assert_uint_eq(freshet_code_max_k(f.code), _i ? 65536 : 56403);
    fixture_encode(&f, freshet_code_max_k(f.code), 4, NULL);
    ck_assert_uint_le(fixture_add_enough(&f, 0), f.k + 2);
    fixture_assert_decodes(&f);
    fixture_free(&f);
}
END_TEST

/* The first K symbols lie in the block in their order of arrival, or in their own places if `tidy`
 * and those are still free. */
static void add_in_place(struct fixture *f, uint32_t count, bool tidy)
{
    bool *taken = calloc(f->k, sizeof *taken);
    freshet_decoder_start(f->decoder, f->k, f->size);
    for (uint32_t i = 0, hole = 0; i < count; i++) {
        uint32_t esi = f->esis[i];
        const uint8_t *symbol = fixture_symbol(f, i);
        if (i < f->k) {
            while (taken[hole])
                hole++;
            uint32_t place = tidy && esi < f->k && !taken[esi] ? esi : hole;
            taken[place] = true;
            symbol = memcpy(f->decoded + place * f->size, symbol, f->size);
        }
        freshet_decoder_add(f->decoder, esi, symbol);
    }
    free(taken);
}

START_TEST(block_decodes_over_its_own_symbols)
{
    struct fixture f = fixture_named(freshet_code_name_at(_i));
    for (int trial = 0; trial < 12; trial++) {
        uint32_t k = at_most_max_k(&f, 1 + fixture_random_below(&f, 200));
        fixture_encode(&f, k, trial % 3 ? 1452 : 4000, NULL);
        add_in_place(&f, fixture_add_enough(&f, 0), trial % 2);
        fixture_assert_decodes(&f);
    }
    fixture_free(&f);
}
END_TEST

START_TEST(overwritten_symbols_are_never_decoded_again)
{
    struct fixture f = fixture_named("raptorq");
    fixture_encode(&f, 50, 8, NULL);
    uint32_t count = fixture_add_enough(&f, 0);
    fixture_assert_decodes(&f);
    fixture_assert_decodes(&f);

    add_in_place(&f, count, true);
    fixture_assert_decodes(&f);
    ck_assert_int_eq(freshet_decoder_decode(f.decoder, f.decoded), FRESHET_ERROR_NO_BLOCK);
    fixture_free(&f);
}
END_TEST

START_TEST(symbols_may_follow_a_finished_plan)
{
    struct fixture f = fixture_named(freshet_code_name_at(_i));
    fixture_encode(&f, at_most_max_k(&f, 30), 9, NULL);
    for (uint32_t i = fixture_add_enough(&f, 0); i < f.count; i++) {
        fixture_add(&f, i);
        fixture_assert_decodes(&f);
    }
    fixture_assert_decodes(&f);
    fixture_free(&f);
}
END_TEST

START_TEST(too_few_symbols_leave_the_block_alone)
{
    struct fixture f = fixture_named("raptorq");
    fixture_encode(&f, 10, 1, NULL);
    for (uint32_t i = 0; i < 7; i++)
        fixture_add(&f, i);
    ck_assert_int_eq(freshet_decoder_decode(f.decoder, f.decoded), FRESHET_NEED_MORE);
    ck_assert_uint_eq(freshet_decoder_lacking(f.decoder), 3);
    ck_assert_mem_eq(f.decoded, (uint8_t[10]){0}, 10);
    fixture_free(&f);
}
END_TEST

START_TEST(bad_esis_are_refused_and_spoil_nothing)
{
    struct fixture f = fixture_named(freshet_code_name_at(_i));
    fixture_encode(&f, at_most_max_k(&f, 20), 8, NULL);
    uint32_t end = freshet_code_esi_count(f.code, f.k);
    uint8_t junk[8] = "garbage";
    fixture_add(&f, 0);
    ck_assert_int_eq(freshet_decoder_add(f.decoder, f.esis[0], junk), FRESHET_ERROR_ESI_DUPLICATE);
    ck_assert_int_eq(freshet_decoder_add(f.decoder, end, junk), FRESHET_ERROR_ESI_RANGE);
    ck_assert_int_eq(freshet_decoder_add(f.decoder, UINT32_MAX, junk), FRESHET_ERROR_ESI_RANGE);
    ck_assert_int_eq(freshet_encoder_symbol(f.encoder, end, junk), FRESHET_ERROR_ESI_RANGE);
    ck_assert_int_eq(freshet_encoder_symbol(f.encoder, end - 1, junk), FRESHET_OK);
    fixture_add_enough(&f, 1);
    fixture_assert_decodes(&f);
    fixture_free(&f);
}
END_TEST

static void assert_block_refused(struct fixture *f, uint32_t k, size_t size, int error)
{
    fixture_encode(f, 1, 1, NULL);
    ck_assert_int_eq(freshet_encoder_load(f->encoder, k, size, f->block), error);
    ck_assert_int_eq(freshet_encoder_symbol(f->encoder, 0, f->decoded), FRESHET_ERROR_NO_BLOCK);
    ck_assert_int_eq(freshet_decoder_start(f->decoder, k, size), error);
    ck_assert_int_eq(freshet_decoder_add(f->decoder, 0, f->block), FRESHET_ERROR_NO_BLOCK);
    ck_assert_int_eq(freshet_decoder_decode(f->decoder, f->decoded), FRESHET_ERROR_NO_BLOCK);
}

START_TEST(impossible_blocks_are_refused)
{
    struct fixture f = fixture_named(freshet_code_name_at(_i));
    ck_assert_int_eq(freshet_decoder_plan(f.decoder), FRESHET_ERROR_NO_BLOCK);
    assert_block_refused(&f, 0, 8, FRESHET_ERROR_BLOCK_LENGTH);
    assert_block_refused(&f, freshet_code_max_k(f.code) + 1, 8, FRESHET_ERROR_BLOCK_LENGTH);
    assert_block_refused(&f, 1, 0, FRESHET_ERROR_SYMBOL_SIZE);
    assert_block_refused(&f, 2, SIZE_MAX / 2 + 2, FRESHET_ERROR_SYMBOL_SIZE);
    fixture_free(&f);
}
END_TEST

START_TEST(unknown_code_is_refused)
{
    struct freshet_code *code;
    ck_assert_int_eq(freshet_code_new(&code, "RaptorQ"), FRESHET_ERROR_CODE_NAME);
    ck_assert_ptr_null(code);
}
END_TEST

START_TEST(raptorq_promises_what_its_rfc_does)
{
    struct fixture f = fixture_named("raptorq");
    ck_assert_double_eq(freshet_code_failure(f.code, 100, 99), 1);
    ck_assert_double_eq_tol(freshet_code_failure(f.code, 100, 100), 1e-2, 1e-12);
    ck_assert_double_eq_tol(freshet_code_failure(f.code, 100, 102), 1e-6, 1e-12);
    ck_assert_double_lt(freshet_code_failure(f.code, 100, UINT32_MAX), 1e-20);
    fixture_free(&f);
}
END_TEST

static void *decode_many_times(void *argument)
{
    struct fixture *f = argument;
    for (uint32_t first = 0; first < 50; first++) {
        freshet_encoder_load(f->encoder, f->k, f->size, f->block);
        freshet_decoder_start(f->decoder, f->k, f->size);
        for (uint32_t i = first; i < f->count; i++) {
            freshet_encoder_symbol(f->encoder, f->esis[i], fixture_symbol(f, i));
            freshet_decoder_add(f->decoder, f->esis[i], fixture_symbol(f, i));
        }
        if (freshet_decoder_decode(f->decoder, f->decoded) != FRESHET_OK ||
            memcmp(f->decoded, f->block, f->k * f->size) != 0)
            return NULL;
    }
    return f;
}

START_TEST(threads_may_share_a_code)
{
    struct fixture a = fixture_named("raptorq");
    struct fixture b = fixture_of(a.code);
    fixture_encode(&a, 500, 100, NULL);
    fixture_encode(&b, 600, 90, NULL);
    pthread_t thread;
    void *result;
    ck_assert_int_eq(pthread_create(&thread, NULL, decode_many_times, &b), 0);
    ck_assert_ptr_nonnull(decode_many_times(&a));
    ck_assert_int_eq(pthread_join(thread, &result), 0);
    ck_assert_ptr_nonnull(result);
    b.code = NULL;
    fixture_free(&b);
    fixture_free(&a);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    int codes = fixture_code_count();
    tcase_add_loop_test(tests, any_symbol_size_survives_any_pair_of_cpus, 0, codes);
    tcase_add_loop_test(tests, longest_block_decodes, 0, 2);
    tcase_add_loop_test(tests, block_decodes_over_its_own_symbols, 0, codes);
    tcase_add_test(tests, overwritten_symbols_are_never_decoded_again);
    tcase_add_loop_test(tests, symbols_may_follow_a_finished_plan, 0, codes);
    tcase_add_test(tests, too_few_symbols_leave_the_block_alone);
    tcase_add_loop_test(tests, bad_esis_are_refused_and_spoil_nothing, 0, codes);
    tcase_add_loop_test(tests, impossible_blocks_are_refused, 0, codes);
    tcase_add_test(tests, unknown_code_is_refused);
    tcase_add_test(tests, raptorq_promises_what_its_rfc_does);
    tcase_add_test(tests, threads_may_share_a_code);
}
