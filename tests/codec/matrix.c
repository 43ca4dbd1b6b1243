#include "codec/freshet.h"
#include "tests/support/unit.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static struct freshet_code *open_text(const char *text)
{
    struct freshet_code *code;
    size_t line = 99;
    ck_assert_int_eq(freshet_code_from_matrix(&code, text, strlen(text), &line), FRESHET_OK);
    ck_assert_uint_eq(line, 0);
    return code;
}

static void expect_refusal(const char *text, size_t size, int status, size_t bad_line)
{
    struct freshet_code *code;
    size_t line = 99;
    ck_assert_int_eq(freshet_code_from_matrix(&code, text, size, &line), status);
    ck_assert_uint_eq(line, bad_line);
    ck_assert_ptr_null(code);
    ck_assert_ptr_nonnull(strstr(freshet_strerror(status), "matrix"));
}

static const char *const hamming_spellings[] = {
    "0 1 2 4\n0 1 3 5\n0 2 3 6\n",
    "0 1 2 4\n0 1 3 5\n0 2 3 6",
    "0 1 2 4\r\n0 1 3 5\r\n0 2 3 6\r\n",
    "0 1 2 4\r0 1 3 5\r0 2 3 6\r",
    "\357\273\2770 1 2 4\n0 1 3 5\n0 2 3 6\n",
    "\t0\t1  2\t4 \n\n \t\r\n0 1 3 5\n0 2 3 6\n\n",
    "0 1 2 4 -1\n0 1 3 5 -1 \r\n0 2 3 6\t-1\n-1",
    "4 2 01 0\n0 1 3 5\n0 2 3 000006\n2 3 4 5\n",
};

START_TEST(every_spelling_gives_the_same_code)
{
    static const uint8_t source[] = {1, 2, 4, 8};
    static const uint8_t word[] = {1, 2, 4, 8, 1 ^ 2 ^ 4, 1 ^ 2 ^ 8, 1 ^ 4 ^ 8};
    struct freshet_code *code = open_text(hamming_spellings[_i]);
    ck_assert_str_eq(freshet_code_name(code), "matrix");
    ck_assert_uint_eq(freshet_code_max_k(code), 4);
    ck_assert_uint_eq(freshet_code_esi_count(code, 4), 7);

    struct freshet_encoder *encoder;
    ck_assert_int_eq(freshet_encoder_new(&encoder, code), FRESHET_OK);
    ck_assert_int_eq(freshet_encoder_load(encoder, 4, 1, source), FRESHET_OK);
    for (uint32_t esi = 0; esi < 7; esi++) {
        uint8_t symbol;
        ck_assert_int_eq(freshet_encoder_symbol(encoder, esi, &symbol), FRESHET_OK);
        ck_assert_uint_eq(symbol, word[esi]);
    }
    freshet_encoder_free(encoder);
    freshet_code_free(code);
}
END_TEST

static const struct {
    const char *text;
    int status;
    size_t line;
} mistakes[] = {
    {"", FRESHET_ERROR_MATRIX_EMPTY, 0},
    {"\n \n-1\n", FRESHET_ERROR_MATRIX_EMPTY, 0},
    {"0 1\n\n1 x\n", FRESHET_ERROR_MATRIX_SYNTAX, 3},
    {"0 1\r\n1 2.5\r\n", FRESHET_ERROR_MATRIX_SYNTAX, 2},
    {"0,1\n", FRESHET_ERROR_MATRIX_SYNTAX, 1},
    {"0 1 -\n", FRESHET_ERROR_MATRIX_SYNTAX, 1},
    {"0 1\n1 -2\n", FRESHET_ERROR_MATRIX_POSITION, 2},
    {"0 -1 1\n", FRESHET_ERROR_MATRIX_POSITION, 1},
    {"0 4096\n", FRESHET_ERROR_MATRIX_POSITION, 1},
    {"0 18446744073709551617\n", FRESHET_ERROR_MATRIX_POSITION, 1},
    {"0 1\n1 2 1\n", FRESHET_ERROR_MATRIX_REPEAT, 2},
    {"0 1\n1\n", FRESHET_ERROR_MATRIX_RANK, 0},
};

START_TEST(a_mistake_names_its_cause_and_line)
{
    const char *text = mistakes[_i].text;
    expect_refusal(text, strlen(text), mistakes[_i].status, mistakes[_i].line);
}
END_TEST

START_TEST(a_zero_byte_does_not_cut_the_matrix_short)
{
    static const char text[] = "0 1\n\0\n1 2\n";
    expect_refusal(text, sizeof text - 1, FRESHET_ERROR_MATRIX_SYNTAX, 2);
}
END_TEST

START_TEST(size_is_bounded)
{
    static char text[FRESHET_MAX_MATRIX_SIZE + 1];
    char *end = text;
    for (int check = 0; check < 4096; check++)
        end += sprintf(end, "0 4095\n");
    freshet_code_free(open_text(text));
    end += sprintf(end, "0 1\n");
    expect_refusal(text, end - text, FRESHET_ERROR_MATRIX_SIZE, 4097);

    memset(text + 4, ' ', sizeof text - 4);
    expect_refusal(text, sizeof text, FRESHET_ERROR_MATRIX_SIZE, 0);
}
END_TEST

START_TEST(failure_knows_the_distance)
{
    struct freshet_code *code = open_text(hamming_spellings[0]);
    ck_assert(freshet_code_failure(code, 4, 5) == 0);
    ck_assert_double_ge(freshet_code_failure(code, 4, 4), 7.0 / 35);
    freshet_code_free(code);
}
END_TEST

START_TEST(a_position_in_no_check_counts_as_unprotected)
{
    struct freshet_code *code = open_text("1 2\n1 3\n1 4\n");
    ck_assert_uint_eq(freshet_code_max_k(code), 2);
    ck_assert_double_ge(freshet_code_failure(code, 2, 4), 1.0 / 5);
    ck_assert(freshet_code_failure(code, 2, 5) == 0);
    freshet_code_free(code);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, every_spelling_gives_the_same_code, 0,
                        sizeof hamming_spellings / sizeof *hamming_spellings);
    tcase_add_loop_test(tests, a_mistake_names_its_cause_and_line, 0,
                        sizeof mistakes / sizeof *mistakes);
    tcase_add_test(tests, a_zero_byte_does_not_cut_the_matrix_short);
    tcase_add_test(tests, size_is_bounded);
    tcase_add_test(tests, failure_knows_the_distance);
    tcase_add_test(tests, a_position_in_no_check_counts_as_unprotected);
}
