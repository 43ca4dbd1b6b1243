#include "proto/location.h"

#include <stdlib.h>
#include <string.h>

#include "tests/support/unit.h"

static const struct path_limits limits = {.max_length = 300, .max_depth = 4};

static void assert_fault(const char *subject, const char *fault, const char *expected)
{
    ck_assert_msg(expected ? fault && strstr(fault, expected) : !fault, "%s: %s", subject,
                  fault ? fault : "accepted");
}

START_TEST(every_byte_of_a_name_arrives)
{
    char name[256] = "";
    for (int i = 0; i < 255; i++)
        name[i] = (char)(i + 1);
    const char *fault = NULL;
    char *uri = location_escape(name);
    char *path = location_to_path(uri, &fault);
    ck_assert_ptr_null(strpbrk(uri, "<>&\"'#?: \n\x80"));
    ck_assert_str_eq(path, name);
    ck_assert_ptr_null(fault);
    free(uri);
    free(path);
}
END_TEST

START_TEST(a_foreign_location_lands_at_its_path)
{
    static const char *const cases[][2] = {
        {"file:///a/b", "a/b"},
        {"https://user@host:8/a?q=/1#f", "a"},
        {"//host/a", "a"},
        {"http://host", ""},
        {"http://host?a/b", ""},
        {"a+b%20c%2fd", "a+b c/d"},
        {"%252e", "%2e"},
        {"100%", "100%"},
        {"%4", "%4"},
        {"%zz", "%zz"},
        {"/a", "a"},
        {"a/b:c", "a/b:c"},
        {"file:////etc", "/etc"},
    };
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        const char *fault = NULL;
        char *path = location_to_path(cases[i][0], &fault);
        ck_assert_str_eq(path, cases[i][1]);
        ck_assert_ptr_null(fault);
        free(path);
    }
}
END_TEST

START_TEST(an_encoded_nul_cannot_cut_a_name_short)
{
    const char *fault = NULL;
    char *path = location_to_path("a%00.txt", &fault);
    ck_assert_str_eq(path, "a%00.txt");
    assert_fault(path, fault, "NUL");
    free(path);
}
END_TEST

START_TEST(no_path_leaves_the_directory_or_touches_staging)
{
    static const char *const cases[][2] = {
        {"a/b/c/d", NULL},
        {"..a/.../.b", NULL},
        {"a/.freshet", NULL},
        {".freshets", NULL},
        {"", "empty"},
        {"/a", "absolute"},
        {"a//b", "empty part"},
        {"a/", "empty part"},
        {"..", "\"..\""},
        {"a/../b", "\"..\""},
        {"./a", "\".\""},
        {".freshet", ".freshet"},
        {".FreShet/a", ".freshet"},
        {"a/b/c/d/e", "max-path-depth"},
    };
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++)
        assert_fault(cases[i][0], path_fault(cases[i][0], &limits), cases[i][1]);
}
END_TEST

START_TEST(a_long_path_is_refused_by_its_limit)
{
    char path[302] = "";
    memset(path, 'a', 255);
    assert_fault(path, path_fault(path, &limits), NULL);
    memset(path, 'a', 256);
    assert_fault(path, path_fault(path, &limits), "255 bytes");
    memset(path, 'a', 300);
    path[100] = '/';
    assert_fault(path, path_fault(path, &limits), NULL);
    path[300] = 'a';
    assert_fault(path, path_fault(path, &limits), "max-path-length");
}
END_TEST

START_TEST(no_link_points_out_of_the_directory)
{
    static const char *const cases[][3] = {
        {"l", "a/b/", NULL},
        {"l", ".", NULL},
        {"a/b/l", "../../c", NULL},
        {"a/l", "./../c", NULL},
        {"l", "", "no target"},
        {"l", "/etc", "absolute"},
        {"l", "..", "outside"},
        {"a/l", "..//./../c", "outside"},
        {"a/b/l", "c/../d", "after a name"},
        {"a/l", "../.freshet", ".freshet"},
        {"l", "other-link/.FRESHET/x", ".freshet"},
    };
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++)
        assert_fault(cases[i][1], link_fault(cases[i][0], cases[i][1]), cases[i][2]);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, every_byte_of_a_name_arrives);
    tcase_add_test(tests, a_foreign_location_lands_at_its_path);
    tcase_add_test(tests, an_encoded_nul_cannot_cut_a_name_short);
    tcase_add_test(tests, no_path_leaves_the_directory_or_touches_staging);
    tcase_add_test(tests, a_long_path_is_refused_by_its_limit);
    tcase_add_test(tests, no_link_points_out_of_the_directory);
}
