/* The answers are those of rsync 3.2.7. */
#include "conf/pattern.h"

#include <string.h>

#include "tests/conf/probe.h"

/* Patterns and names are separated by commas, and the name of a directory ends in a slash. */
static const struct {
    const char *patterns;
    const char *matched;
    const char *others;
} cases[] = {
    {"a", "a,a/,b/a,b/c/a/", "ab,ba,a/b,A"},
    {"/a", "a,a/", "b/a"},
    {"a/", "a/,b/a/", "a,b/a"},
    {"a/b", "a/b,c/a/b/", "b,ca/b,a/b/c,a/c/b"},
    {"/a/b/", "a/b/", "a/b,c/a/b/"},
    {"*.part", ".part,a.part,b/.a.part/", "a.parts,a.part/b"},
    {".*", ".a,b/.a", "a.b,.a/b"},
    {"a/*/c", "a/b/c,d/a/b/c", "a/c,a/b/b/c"},
    {"/*/c", "b/c", "c,a/b/c"},
    {"a?c", "abc,d/a.c", "ac,a/c,abbc"},
    {"a**c", "ac,a/b/c,d/ab/bc", "ba/c,a/c/d"},
    {"a/**/c", "a/b/c,a/b/b/c,d/a/b/c", "a/c"},
    {"**/c", "c,a/c,a/b/c", "ac,c/a"},
    {"/**/c", "a/c,a/b/c", "c"},
    {"a/**", "a/b,a/b/c/,d/a/b", "a,a/"},
    {"a/***", "a/,a/b,a/b/c,d/a/", "a,ab/"},
    {"/a/***", "a/,a/b/c", "a,d/a/"},
    {"[a-c]x,[!a-y]z", "ax,cx,zz,-z", "dx,az,x"},
    {"[]a],[^]]x,[a-]y", "],a,ax,-y,ay", "]x,by"},
    {"[[:digit:][:upper:]_]", "1,A,_", "a,:"},
    {"[[:a],[\\]]b", "[,:,a,]b", "],\\b"},
    {"a**[/x]b", "a/xb", "a/b"},
    {"\\*?,\\[a", "*a,[a", "aa,\\*a"},
    {"a\\b", "a\\b", "ab"},
    {"\xc3?,a b ", "\xc3\xa9,a b ", "a b"},
    {"+ */,+ *.ts,*", "a,b/a.txt", "a/,a.ts,b/a.ts"},
    {"- + a,-b", "+ a,-b", "a,b"},
    {"a,!,b", "b", "a,!"},
};

static void expect(const struct patterns *patterns, const char *names, bool is_match)
{
    char text[128];
    snprintf(text, sizeof text, "%s", names);
    for (char *rest = text; rest;) {
        char *name = strsep(&rest, ",");
        char *last = name + strlen(name) - 1;
        bool is_directory = *last == '/';
        last[!is_directory] = '\0';
        ck_assert_msg(patterns_match(patterns, name, is_directory) == is_match, "%s", name);
    }
}

START_TEST(names_match_as_they_do_for_rsync)
{
    char text[128];
    char *items[8];
    struct string_list list = {items, 0};
    snprintf(text, sizeof text, "%s", cases[_i].patterns);
    for (char *rest = text; rest;)
        items[list.count++] = strsep(&rest, ",");
    struct patterns *patterns = patterns_new(&list);
    expect(patterns, cases[_i].matched, true);
    expect(patterns, cases[_i].others, false);
    patterns_free(patterns);
}
END_TEST

/* By backtracking, this would not end. */
START_TEST(many_stars_do_not_hang_the_sender)
{
    char pattern[MAX_PATTERN_LENGTH + 1] = "";
    char name[2048] = "";
    for (size_t i = 0; i < MAX_PATTERN_LENGTH; i++)
        pattern[i] = "**a"[i % 3];
    memset(name, 'a', sizeof name - 1);
    struct patterns *patterns = patterns_new(&(struct string_list){(char *[]){pattern}, 1});
    ck_assert(patterns_match(patterns, name, false));
    name[sizeof name - 2] = 'b';
    ck_assert(!patterns_match(patterns, name, false));
    patterns_free(patterns);
}
END_TEST

START_TEST(a_pattern_that_could_match_nothing_is_refused_with_the_cause)
{
    probe_expect_error(probe_line("send|-a|239.1.1.1:3400|--exclude|[a-z|in"),
                       "--exclude \"[a-z\" has a [ without");
    probe_expect_error(probe_line("send|-a|239.1.1.1:3400|--priority|*\\|in"),
                       "ends in a backslash");
    probe_expect_error(probe_line("send|-a|239.1.1.1:3400|--exclude|[[:word:]]|in"),
                       "unknown class");
    probe_expect_error(probe_line("send|-a|239.1.1.1:3400|--exclude|+ |in"), "is empty");
    probe_expect_error(probe_line("send|-a|239.1.1.1:3400|--exclude|a|-"),
                       "exclude works on files");
    probe_expect_error(probe_text("send|-a|239.1.1.1:3400|in", "\npriority = [\"a\", \"[\"];"),
                       "my.conf:2: priority");
}
END_TEST

START_TEST(patterns_come_from_a_file_as_they_were_meant)
{
    static const char *const texts[][2] = {
        {"exclude = [\"/*.tmp\", \"a/*/b\", \"#*\"];",
         "exclude = [\"/*.tmp\", \"a/*/b\", \"#*\"];"},
        {"exclude = \"\\*\\[*\";", "exclude = \"\\\\*\\\\[*\";"},
        {"exclude = *.part", "exclude = \"*.part\";"},
        {"priority = live/*.m3u8", "priority = \"live/*.m3u8\";"},
    };
    probe_expect_output(probe_text("send|-a|239.1.1.1:3400|in", texts[_i][0]), texts[_i][1]);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, names_match_as_they_do_for_rsync, 0, sizeof cases / sizeof *cases);
    tcase_add_test(tests, many_stars_do_not_hang_the_sender);
    tcase_add_test(tests, a_pattern_that_could_match_nothing_is_refused_with_the_cause);
    tcase_add_loop_test(tests, patterns_come_from_a_file_as_they_were_meant, 0, 4);
}
