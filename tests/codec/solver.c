/* Methods, strategies and incremental decoding, on matrices small enough to follow by hand. */
#include "codec/planner.h"
#include "tests/codec/fixture.h"

/* A code whose unknowns are letters, with a word for each ESI. */
static uint32_t word_count(const struct freshet_code *code, uint32_t k)
{
    const char *const *words = code->type->variant;
    for (k = 0; words[k];)
        k++;
    return k;
}

static int letters_shape(struct code_shape *shape)
{
    shape->columns = shape->k;
    return FRESHET_OK;
}

static void word_row(const struct code_shape *shape, uint32_t esi, struct code_row *row)
{
    const char *const *words = shape->code->type->variant;
    for (const char *letter = words[esi]; *letter; letter++)
        code_row_add(row, *letter - 'a');
}

static struct fixture start_words(const char *const *words, uint32_t k,
                                  struct solver_options options)
{
    static struct code_type type = {
        .name = "words",
        .max_k = 26,
        .source_is_column = true,
        .esi_count = word_count,
        .shape = letters_shape,
        .row = word_row,
    };
    type.variant = words;
    struct freshet_code *code;
    ck_assert_int_eq(code_new(&code, &type), FRESHET_OK);
    struct fixture f = fixture_of(code);
    decoder_set_options(f.decoder, options);
    fixture_encode(&f, k, 5, NULL);
    return f;
}

/* Adds the ESIs from first to last. */
static int add_and_plan(struct fixture *f, uint32_t first, uint32_t last)
{
    for (uint32_t esi = first; esi <= last; esi++)
        for (uint32_t i = 0; i < f->count; i++)
            if (f->esis[i] == esi)
                fixture_add(f, i);
    return freshet_decoder_plan(f->decoder);
}

START_TEST(peeling_alone_solves_the_worked_example)
{
    static const char *const words[] = {"b",  "aei", "be",  "i", "ceh",  "cgi", "dg",
                                        "eh", "cdg", "aef", "i", "bdhi", NULL};
    struct fixture f = start_words(words, 9, (struct solver_options){.method = _i});
    ck_assert_int_eq(add_and_plan(&f, 0, 11), FRESHET_OK);
    ck_assert_uint_eq(decoder_inactivations(f.decoder), 0);
    fixture_assert_decodes(&f);
    fixture_free(&f);
}
END_TEST

/* Two knots that take one guess each, and then a row that unties each. */
static const char *const knots[] = {"ab", "bc", "abc", "de", "ef", "def", "a", "d", NULL};

START_TEST(method_a_waits_for_rows_that_peel)
{
    struct fixture f = start_words(knots, 6, (struct solver_options){.method = SOLVER_METHOD_A});
    ck_assert_int_eq(add_and_plan(&f, 0, 5), FRESHET_NEED_MORE);
    ck_assert_int_eq(add_and_plan(&f, 6, 6), FRESHET_NEED_MORE);

    bool known[6];
    ck_assert_int_eq(freshet_decoder_decode_partial(f.decoder, f.decoded, known),
                     FRESHET_NEED_MORE);
    ck_assert_mem_eq(known, ((bool[6]){true, true, true}), sizeof known);
    ck_assert_mem_eq(f.decoded, f.block, 3 * f.size);

    ck_assert_int_eq(add_and_plan(&f, 7, 7), FRESHET_OK);
    ck_assert_uint_eq(decoder_inactivations(f.decoder), 0);
    fixture_assert_decodes(&f);
    fixture_free(&f);
}
END_TEST

START_TEST(method_b_guesses_no_more_than_it_may)
{
    uint32_t guesses = _i;
    struct fixture f = start_words(knots, 6, (struct solver_options){SOLVER_METHOD_B, 0, guesses});
    ck_assert_int_eq(add_and_plan(&f, 0, 5), guesses < 2 ? FRESHET_NEED_MORE : FRESHET_OK);
    ck_assert_int_eq(add_and_plan(&f, 6, 7), FRESHET_OK);
    ck_assert_uint_eq(decoder_inactivations(f.decoder), guesses < 2 ? guesses : 2);
    fixture_assert_decodes(&f);
    fixture_free(&f);
}
END_TEST

/* A plan made anew would peel from the late row, and inactivate nothing. */
START_TEST(late_symbol_continues_the_elimination)
{
    static const char *const ring[] = {"ab", "bc", "ac", "a", NULL};
    struct fixture f = start_words(ring, 3, (struct solver_options){.strategy = _i});
    ck_assert_int_eq(add_and_plan(&f, 0, 2), FRESHET_NEED_MORE);
    ck_assert_uint_eq(freshet_decoder_lacking(f.decoder), 1);
    ck_assert_int_eq(add_and_plan(&f, 3, 3), FRESHET_OK);
    ck_assert_uint_eq(decoder_inactivations(f.decoder), 1);
    fixture_assert_decodes(&f);
    fixture_free(&f);
}
END_TEST

START_TEST(each_strategy_inactivates_what_its_name_says)
{
    /* a has the most pairs, e to i are the longest chain, j is in the most rows. */
    static const char *const words[] = {"kl", "ab",  "ac",  "ad",  "ef",  "fg",  "gh",
                                        "hi", "jbe", "jcf", "jdg", "jkh", "jli", NULL};
    static const char *const choices[SOLVER_STRATEGY_END] = {
        [SOLVER_GREEDY] = "a",        [SOLVER_MAX_DEGREE] = "j",
        [SOLVER_MIN_ROW] = "kl",      [SOLVER_RANDOM] = "abcdefghijkl",
        [SOLVER_COMPONENT] = "efghi", [SOLVER_LOOKAHEAD] = "efghi",
    };
    struct fixture f = start_words(words, 12, (struct solver_options){0});
    struct planner planner = {.code = f.code, .kernels = kernels_at(0)};
    ck_assert_int_eq(planner_select(&planner, 12), FRESHET_OK);
    ck_assert_int_eq(planner_start(&planner, (struct solver_options){.strategy = _i}), FRESHET_OK);
    for (uint32_t esi = 0, slot; words[esi]; esi++)
        ck_assert_int_eq(planner_add(&planner, esi, &slot), FRESHET_OK);
    ck_assert_int_ge(planner_run(&planner), 0);
    ck_assert_ptr_nonnull(strchr(choices[_i], 'a' + (int)planner.peel.inactive.at[0]));
    planner_free(&planner);
    fixture_free(&f);
}
END_TEST

START_TEST(every_strategy_decodes_a_long_block)
{
    struct fixture f = fixture_named("raptorq");
    decoder_set_options(f.decoder, (struct solver_options){.strategy = _i});
    fixture_encode(&f, 5000, 3, NULL);
    ck_assert_uint_le(fixture_add_enough(&f, 0), f.k + 2);
    fixture_assert_decodes(&f);
    fixture_free(&f);
}
END_TEST

START_TEST(malicious_esis_cause_bounded_work)
{
    const uint32_t k = 20000;
    struct fixture f = fixture_named("raptorq");
    fixture_encode(&f, k, 1, NULL);
    struct precode precode = {0};
    struct rows binary = {0};
    struct rows weighted = {.weighted = true};
    ck_assert_int_eq(precode_build(&precode, f.code, k, 0), FRESHET_OK);

    static uint8_t symbols[20000];
    for (uint32_t esi = f.count, added = 0; added < k; esi++) {
        rows_clear(&binary);
        if (precode_add_row(&precode, esi, 0, &binary, &weighted) && binary.term_count > 20) {
            freshet_encoder_symbol(f.encoder, esi, &symbols[added]);
            freshet_decoder_add(f.decoder, esi, &symbols[added++]);
        }
    }
    ck_assert_int_eq(freshet_decoder_plan(f.decoder), FRESHET_NEED_MORE);
    ck_assert_uint_eq(decoder_inactivations(f.decoder), PLANNER_MAX_INACTIVATIONS);

    for (uint32_t i = 0; i < k; i++)
        fixture_add(&f, i);
    fixture_assert_decodes(&f);
    rows_free(&binary);
    rows_free(&weighted);
    precode_free(&precode);
    fixture_free(&f);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    const int first = SOLVER_GREEDY;
    const int end = SOLVER_STRATEGY_END;
    tcase_add_loop_test(tests, peeling_alone_solves_the_worked_example, 0, 3);
    tcase_add_test(tests, method_a_waits_for_rows_that_peel);
    tcase_add_loop_test(tests, method_b_guesses_no_more_than_it_may, 1, 4);
    tcase_add_loop_test(tests, late_symbol_continues_the_elimination, first, end);
    tcase_add_loop_test(tests, each_strategy_inactivates_what_its_name_says, first, end);
    tcase_add_loop_test(tests, every_strategy_decodes_a_long_block, first, end);
    tcase_add_test(tests, malicious_esis_cause_bounded_work);
}
