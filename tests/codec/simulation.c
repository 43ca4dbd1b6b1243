/* The figures that the patents and RFC 6330 publish, or that independent simulations gave. */
#include "codec/simulation.h"
#include "tests/support/unit.h"

#include <math.h>

/* A quarter of the trials need twice the tolerance. */
enum {
    SPREAD = UNIT_SCALE(1, 2),
    TRIALS = 4000 / (SPREAD * SPREAD),
};

static struct freshet_code *code;
static struct simulation simulation;

static void open_code(const char *name)
{
    ck_assert_int_eq(freshet_code_new(&code, name), FRESHET_OK);
}

static void simulate(const char *name, struct simulation_settings settings, uint64_t trials)
{
    open_code(name);
    settings.code = code;
    settings.seed = unit_seed();
    ck_assert_int_eq(simulation_open(&simulation, &settings), FRESHET_OK);
    ck_assert_int_eq(simulation_run(&simulation, trials), FRESHET_OK);
}

static void finish(void)
{
    simulation_close(&simulation);
    freshet_code_free(code);
}

static const struct {
    uint32_t first;
    double raptor[5], mscr;
} at_k_100[] = {
    {110, {0.69, 0.41, 0.21, 0.11, 0.05}, 0.006},
    {120, {0.72, 0.42, 0.23, 0.12, 0.06}, 0.008},
};

START_TEST(raptor_fails_half_as_often_with_each_symbol)
{
    simulate("raptor", (struct simulation_settings){.k = 100, .first = at_k_100[_i].first}, TRIALS);
    for (uint32_t extra = 0; extra < 5; extra++) {
        double share = at_k_100[_i].raptor[extra];
        ck_assert_double_eq_tol(simulation_failure(&simulation, extra), share,
                                0.005 + 5 * sqrt(share * (1 - share) / TRIALS));
    }
    finish();
}
END_TEST

START_TEST(mscr_hardly_needs_an_extra_symbol)
{
    simulate("mscr", (struct simulation_settings){.k = 100, .first = at_k_100[_i].first}, TRIALS);
    ck_assert_double_eq_tol(simulation_failure(&simulation, 0), at_k_100[_i].mscr, 0.005 * SPREAD);
    ck_assert_uint_le(simulation.failures[1], 3);
    finish();
}
END_TEST

START_TEST(raptorq_keeps_the_bounds_of_its_rfc)
{
    simulate("raptorq", (struct simulation_settings){.k = 10}, 100000);
    ck_assert_double_gt(simulation_failure(&simulation, 0), 1e-3);
    ck_assert_double_le(simulation_failure(&simulation, 0), 1e-2);
    ck_assert_double_le(simulation_failure(&simulation, 1), 1e-4);
    ck_assert(!simulation_has_erasures(&simulation));
    finish();
}
END_TEST

static const struct {
    const char *name;
    uint32_t k;
    enum solver_method method;
    double mean, tolerance;
} corrected[] = {
    {"eg-255-175", 175, SOLVER_METHOD_C, 77.59, 0.2},
    {"eg-255-175", 175, SOLVER_METHOD_A, 52.8, 0.8},
    {"ebch-128-64", 64, SOLVER_METHOD_C, 62.41, 0.17},
    {"qr-103-52", 52, SOLVER_METHOD_C, 49.41, 0.17},
    {"eg-15-7", 7, SOLVER_METHOD_A, 7.10, 0.09},
    {"eg-15-7", 7, SOLVER_METHOD_C, 7.29, 0.09},
    {"reed-solomon", 20, SOLVER_METHOD_C, 235, 1e-9},
};

START_TEST(fixed_length_codes_correct_as_many_erasures_as_known)
{
    simulate(
        corrected[_i].name,
        (struct simulation_settings){.k = corrected[_i].k, .solver.method = corrected[_i].method},
        TRIALS / 2);
    ck_assert(simulation_has_erasures(&simulation));
    ck_assert_double_eq_tol(simulation_mean_erasures(&simulation), corrected[_i].mean,
                            corrected[_i].tolerance * SPREAD);
    finish();
}
END_TEST

START_TEST(method_b_lies_between_a_and_c)
{
    simulate("eg-255-175", (struct simulation_settings){.k = 175, .solver.method = SOLVER_METHOD_B},
             TRIALS / 8);
    ck_assert_double_gt(simulation_mean_erasures(&simulation), 55);
    ck_assert_double_lt(simulation_mean_erasures(&simulation), 75);
    finish();
}
END_TEST

static const struct {
    uint32_t erased; /* a bit for each position */
    enum solver_method method;
    int status;
} examples[] = {
    {1 << 0 | 1 << 1 | 1 << 2 | 1 << 3 | 1 << 9 | 1 << 12, SOLVER_METHOD_A, FRESHET_OK},
    {1 << 1 | 1 << 2 | 1 << 3 | 1 << 4, SOLVER_METHOD_C, FRESHET_OK},
    /* The generator polynomial is a codeword. */
    {1 << 0 | 1 << 4 | 1 << 6 | 1 << 7 | 1 << 8, SOLVER_METHOD_C, FRESHET_NEED_MORE},
};

START_TEST(eg_15_7_solves_the_examples_of_its_patent)
{
    struct freshet_decoder *decoder;
    open_code("eg-15-7");
    ck_assert_int_eq(freshet_decoder_new(&decoder, code), FRESHET_OK);
    decoder_set_options(decoder, (struct solver_options){.method = examples[_i].method});
    ck_assert_int_eq(freshet_decoder_start(decoder, 7, 1), FRESHET_OK);
    for (uint32_t esi = 0; esi < 15; esi++)
        if (!(examples[_i].erased >> esi & 1))
            ck_assert_int_eq(freshet_decoder_add(decoder, esi, NULL), FRESHET_OK);
    ck_assert_int_eq(freshet_decoder_plan(decoder), examples[_i].status);
    freshet_decoder_free(decoder);
    freshet_code_free(code);
}
END_TEST

START_TEST(lt_hamming_needs_inactivation_at_five_percent)
{
    simulate("lt-hamming", (struct simulation_settings){.k = 1000}, 200);
    ck_assert_uint_eq(simulation.failures[50], 0);
    ck_assert_double_gt(simulation_mean_inactivations(&simulation), 10);
    finish();
    simulate("lt-hamming",
             (struct simulation_settings){.k = 1000, .solver.method = SOLVER_METHOD_A}, 100);
    ck_assert_double_gt(simulation_failure(&simulation, 50), 0.5);
    finish();
}
END_TEST

START_TEST(peeling_that_cannot_start_is_given_up)
{
    simulate("lt-hamming", (struct simulation_settings){.k = 200, .solver.method = SOLVER_METHOD_A},
             10);
    ck_assert_uint_eq(simulation.given_up, 10);
    ck_assert(simulation_failure(&simulation, simulation.max_extra) == 1);
    finish();
}
END_TEST

START_TEST(impossible_settings_are_refused)
{
    static const struct {
        uint32_t k, first;
        int status;
    } cases[] = {
        {0, 0, FRESHET_ERROR_BLOCK_LENGTH},
        {8, 0, FRESHET_ERROR_BLOCK_LENGTH},
        {7, 6, FRESHET_ERROR_ESI_RANGE},
        {7, 16, FRESHET_ERROR_ESI_RANGE},
    };
    open_code("eg-15-7");
    struct simulation_settings settings = {
        .code = code, .k = cases[_i].k, .first = cases[_i].first};
    ck_assert_int_eq(simulation_open(&simulation, &settings), cases[_i].status);
    finish();
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, raptor_fails_half_as_often_with_each_symbol, 0, 2);
    tcase_add_loop_test(tests, mscr_hardly_needs_an_extra_symbol, 0, 2);
    tcase_add_test(tests, raptorq_keeps_the_bounds_of_its_rfc);
    tcase_add_loop_test(tests, fixed_length_codes_correct_as_many_erasures_as_known, 0,
                        sizeof corrected / sizeof *corrected);
    tcase_add_test(tests, method_b_lies_between_a_and_c);
    tcase_add_loop_test(tests, eg_15_7_solves_the_examples_of_its_patent, 0,
                        sizeof examples / sizeof *examples);
    tcase_add_test(tests, lt_hamming_needs_inactivation_at_five_percent);
    tcase_add_test(tests, peeling_that_cannot_start_is_given_up);
    tcase_add_loop_test(tests, impossible_settings_are_refused, 0, 4);
}
