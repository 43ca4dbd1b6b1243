#include "daemon/simulate.h"
#include "tests/support/unit.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static char output[8192];

/* Runs the command with `input` as its standard input, and keeps all that it prints. */
static int run(const char *options, const char *input)
{
    char words[256];
    char *argv[16];
    int argc = 0;
    snprintf(words, sizeof words, "freshet simulate %s", options);
    for (char *rest = words; rest;)
        argv[argc++] = strsep(&rest, " ");
    argv[argc] = NULL;
    struct settings settings;
    char error[SETTINGS_ERROR_SIZE];
    ck_assert_int_eq(settings_load(&settings, argc, argv, stdout, error), SETTINGS_READY);

    fflush(stdout);
    int in = memfd_create("input", 0);
    int out = memfd_create("output", 0);
    ck_assert_int_eq(write(in, input, strlen(input)), strlen(input));
    ck_assert(dup2(in, STDIN_FILENO) >= 0 && dup2(out, STDOUT_FILENO) >= 0 &&
              dup2(out, STDERR_FILENO) >= 0);
    int status = simulate_main(&settings);
    fflush(stdout);
    settings_free(&settings);
    memset(output, 0, sizeof output);
    ck_assert_int_gt(pread(out, output, sizeof output - 1, 0), 0);
    return status;
}

static const struct {
    const char *options, *input;
    int status;
    const char *expected;
} cases[] = {
    {"--code eg-15-7 --method a", "", 0, "eg-15-7, K = 7 of 15 ESIs, method a, 1000 trials"},
    {"--code raptor --strategy min-row --first 110", "", 0, "100 of 110 ESIs, method c (min-row)"},
    {"--code reed-solomon -k 5", "", 0, "mean erasures corrected: 250.00"},
    {"--code none --trials 1", "", 0, "K = 100 of 100 ESIs"},
    {"--code lt-hamming --method a --trials 2", "", 0, "trials given up at K+300: 2"},
    {"--code eg-15-7 -k 8", "", 2, "-k 8: a block of eg-15-7 has 1 to 7 symbols"},
    {"--code raptor --first 99", "", 2, "--first 99: must be from K = 100 to the 65521 ESIs"},
    {"--code eg-15-7 --first 16", "", 2, "--first 16"},
    {"--matrix /dev/stdin", "0 1\n1 1\n", 2, "line 2: a check of the matrix has the same position"},
    {"--matrix /dev/zero", "", 2, "1 MiB"},
    {"--matrix /", "", 2, "cannot read the matrix: Is a directory"},
#if HAVE_JSON
    {"--matrix /dev/stdin --json", "0 1 2\r\n", 0,
     "\"failure\": [0.0, 0.0], \"mean_extra\": 0.0, \"mean_inactivations\": 0.0, "
     "\"mean_erasures\": 1.0}\n"},
    {"--code lt-hamming --method a --trials 1 --json", "", 0,
     "1.0], \"mean_extra\": null, \"mean_inactivations\": 0.0}\n"},
#endif
};

START_TEST(it_reports_the_result_or_the_cause)
{
    ck_assert_int_eq(run(cases[_i].options, cases[_i].input), cases[_i].status);
    ck_assert_msg(strstr(output, cases[_i].expected), "it printed: %.500s", output);
}
END_TEST

START_TEST(the_seed_decides_the_trials)
{
    char first[sizeof output];
    run("--code raptor -k 10 --seed 1", "");
    memcpy(first, output, sizeof first);
    run("--code raptor -k 10 --seed 1", "");
    ck_assert_str_eq(output, first);
    run("--code raptor -k 10 --seed 2", "");
    ck_assert_str_ne(strchr(output, '\n'), strchr(first, '\n'));
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, it_reports_the_result_or_the_cause, 0, sizeof cases / sizeof *cases);
    tcase_add_test(tests, the_seed_decides_the_trials);
}
