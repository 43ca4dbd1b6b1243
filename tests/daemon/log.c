#include "daemon/log.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#include "daemon/phrase.h"
#include "proto/base.h"
#include "tests/support/unit.h"

/* The log's allowance is by the second, so the clock stands still. */
/* NOLINTBEGIN(bugprone-reserved-identifier, readability-identifier-naming) */
int __real_clock_gettime(clockid_t clock, struct timespec *time);
int __wrap_clock_gettime(clockid_t clock, struct timespec *time);

int __wrap_clock_gettime(clockid_t clock, struct timespec *time)
{
    static struct timespec first;
    if (!first.tv_sec)
        __real_clock_gettime(clock, &first);
    *time = first;
    return 0;
}
/* NOLINTEND(bugprone-reserved-identifier, readability-identifier-naming) */

static void catch_log(void)
{
    ck_assert_int_ge(dup2(memfd_create("log", 0), STDERR_FILENO), 0);
}

static const char *logged(void)
{
    static char text[16384];
    ssize_t size = pread(STDERR_FILENO, text, sizeof text - 1, 0);
    ck_assert_int_ge(size, 0);
    text[size] = '\0';
    return text;
}

static const struct {
    const char *raw;
    const char *escaped;
} names[] = {
    {"plain name%s", "plain name%s"},
    {"caf\xc3\xa9 \xe6\x97\xa5 \xf0\x9f\x8c\x8a", "caf\xc3\xa9 \xe6\x97\xa5 \xf0\x9f\x8c\x8a"},
    {"a\nfreshet: forged", "a\\x0afreshet: forged"},
    {"\033[2J\x7f", "\\x1b[2J\\x7f"},
    {"\xc2\x9b", "\\xc2\\x9b"},
    {"\xff\xc3", "\\xff\\xc3"},
    {"\xc0\xaf", "\\xc0\\xaf"},
    {"\xed\xa0\x80", "\\xed\\xa0\\x80"},
    {"\xf4\x90\x80\x80", "\\xf4\\x90\\x80\\x80"},
    {"\xe2\x80\xa8", "\\xe2\\x80\\xa8"},
};

START_TEST(a_name_cannot_forge_a_line_or_drive_the_terminal)
{
    catch_log();
    log_file(SEVERITY_ERROR, names[_i].raw, "from %s", names[_i].raw);
    char expected[256];
    snprintf(expected, sizeof expected, "freshet: %s: from %s\n", names[_i].escaped,
             names[_i].escaped);
    ck_assert_str_eq(logged(), expected);
}
END_TEST

START_TEST(a_short_buffer_ends_between_characters)
{
    char out[6];
    ck_assert_uint_eq(phrase_escape(out, sizeof out, "abcd\xc3\xa9"), 4);
    ck_assert_uint_eq(phrase_escape(out, sizeof out, "ab\n"), 2);
    ck_assert_uint_eq(phrase_escape(out, sizeof out, "a\n"), 5);
}
END_TEST

START_TEST(a_long_path_leaves_room_for_the_cause)
{
    char path[8192] = "";
    memset(path, '\n', sizeof path - 1);
    catch_log();
    log_file(SEVERITY_ERROR, path, "the cause");
    ck_assert_ptr_nonnull(strstr(logged(), "\\x0a: the cause\n"));
}
END_TEST

START_TEST(a_flood_is_counted_and_hides_no_error)
{
    catch_log();
    log_configure(false, 2);
    for (int i = 0; i < 10; i++)
        log_line(SEVERITY_INFO, "%d", i);
    log_line(SEVERITY_ERROR, "disk full");
    log_line(SEVERITY_DEBUG, "not asked for");
    log_configure(false, 0);
    ck_assert_str_eq(logged(), "freshet: 0\nfreshet: 1\nfreshet: disk full\n"
                               "freshet: 8 lines left out of the log; see max-log-rate\n");
}
END_TEST

START_TEST(lost_files_are_named_past_the_rate_but_not_without_end)
{
    catch_log();
    log_configure(false, 1);
    for (int i = 0; i < 2000; i++)
        log_loss("f", "%d", i == 900 || i == 1999 ? i : 0);
    const char *text = logged();
    ck_assert(strstr(text, "f: 900\n") && !strstr(text, "f: 1999\n"));
}
END_TEST

START_TEST(the_progress_line_stays_below_the_others)
{
    catch_log();
    log_footer("50%");
    log_line(SEVERITY_INFO, "news");
    log_footer("");
    log_footer("");
    ck_assert_str_eq(logged(), "\r\033[K50%\r\033[Kfreshet: news\n50%\r\033[K");
}
END_TEST

static unsigned long lines_read;
static unsigned long lines_left_out;

static void *count_lines(void *stream)
{
    char line[4096];
    while (fgets(line, sizeof line, stream)) {
        if (strstr(line, "not being read"))
            lines_left_out += strtoul(line + strlen("freshet:"), NULL, 10);
        else
            lines_read++;
    }
    fclose(stream);
    return NULL;
}

START_TEST(lines_that_find_no_reader_are_counted_and_hold_nobody_up)
{
    int ends[2];
    ck_assert_int_eq(pipe(ends), 0);
    dup2(ends[1], STDERR_FILENO);
    log_open();
    enum {
        LINES = 3000
    };
    for (int i = 0; i < LINES; i++)
        log_line(SEVERITY_INFO, "%2000d", i);

    pthread_t reader;
    ck_assert_int_eq(pthread_create(&reader, NULL, count_lines, fdopen(ends[0], "r")), 0);
    ck_assert(log_close());
    close(ends[1]);
    close(STDERR_FILENO);
    pthread_join(reader, NULL);
    ck_assert_uint_gt(lines_left_out, 0);
    ck_assert_uint_eq(lines_read + lines_left_out, LINES);
}
END_TEST

static void check_phrase(struct phrase phrase, const char *expected)
{
    ck_assert_str_eq(phrase.text, expected);
}

START_TEST(quantities_have_three_digits_and_a_unit)
{
    check_phrase(phrase_size(999), "999 B");
    check_phrase(phrase_size(1536), "1.50 KiB");
    check_phrase(phrase_size(200 * MIB), "200 MiB");
    check_phrase(phrase_rate(19700000), "19.7 Mbit/s");
    check_phrase(phrase_duration(1), "0.001 ms");
    check_phrase(phrase_rate(999999999), "1.00 Gbit/s");
    check_phrase(phrase_duration(250 * MILLISECOND), "250 ms");
    check_phrase(phrase_duration(30 * SECOND), "30 s");
    check_phrase(phrase_duration(150 * SECOND), "2 min 30 s");
    check_phrase(phrase_duration(7260 * SECOND), "2 h 1 min");
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_name_cannot_forge_a_line_or_drive_the_terminal, 0,
                        sizeof names / sizeof *names);
    tcase_add_test(tests, a_short_buffer_ends_between_characters);
    tcase_add_test(tests, a_long_path_leaves_room_for_the_cause);
    tcase_add_test(tests, a_flood_is_counted_and_hides_no_error);
    tcase_add_test(tests, lost_files_are_named_past_the_rate_but_not_without_end);
    tcase_add_test(tests, the_progress_line_stays_below_the_others);
    tcase_add_test(tests, lines_that_find_no_reader_are_counted_and_hold_nobody_up);
    tcase_add_test(tests, quantities_have_three_digits_and_a_unit);
}
