/* Keeps the manual pages in step with the table, in both directions. */
#include <stdlib.h>
#include <string.h>

#include "conf/value.h"
#include "tests/support/unit.h"

enum {
    PAGE_SIZE = 1 << 16,
    LINE_SIZE = 256,
};

/* The page, with plain hyphens. */
static const char *read_page(const char *path)
{
    static char page[PAGE_SIZE];
    FILE *file = fopen(path, "re");
    ck_assert_ptr_nonnull(file);
    size_t size = 0;
    for (int c; (c = fgetc(file)) != EOF && size + 1 < sizeof page; page[size++] = (char)c)
        size -= c == '-' && size > 0 && page[size - 1] == '\\';
    page[size] = '\0';
    fclose(file);
    return page;
}

static void expect_in(const char *page, const char *text)
{
    ck_assert_msg(strstr(page, text), "the page lacks: %s", text);
}

static void expect_option(const char *page, const struct setting *setting)
{
    char entry[LINE_SIZE] = "\n.TP\n.B ";
    if (setting->letter)
        text_append(entry, sizeof entry, "-%c, ", setting->letter);
    text_append(entry, sizeof entry, "--%s%s", setting->name, setting->argument ? " \\fI" : "\n");
    expect_in(page, entry);

    char choices[REASON_SIZE] = "";
    value_list_choices(setting, choices, sizeof choices);
    for (char *rest = choices; rest;)
        expect_in(strstr(page, entry), strsep(&rest, ", "));
}

START_TEST(every_option_is_explained)
{
    const char *page = read_page(SOURCE_ROOT "/docs/freshet.1");
    for (enum command command = 0; table_commands[command].name; command++)
        for (const struct setting *row = NULL; (row = table_next(command, row));)
            if (!row->no_flag)
                expect_option(page, row);
}
END_TEST

static const char *const pages[] = {SOURCE_ROOT "/docs/freshet.1",
                                    SOURCE_ROOT "/docs/freshet.conf.5"};

START_TEST(every_option_that_is_mentioned_exists)
{
    for (const char *at = read_page(pages[_i]); (at = strstr(at, "--"));) {
        at += strlen("--");
        char name[LINE_SIZE];
        snprintf(name, sizeof name, "%.*s", (int)strspn(at, "abcdefghijklmnopqrstuvwxyz-"), at);
        bool known = strcmp(name, "help") == 0 || strcmp(name, "version") == 0;
        for (enum command command = 0; table_commands[command].name; command++)
            known |= table_find(command, name) != NULL;
        ck_assert_msg(known, "there is no --%s", name);
    }
}
END_TEST

/* Returns the number of keys that no earlier command has. */
static size_t expect_keys(const char *page, enum command command, enum command other)
{
    size_t count = 0;
    for (const struct setting *row = NULL; (row = table_next(command, row));) {
        if (strcmp(row->name, "config") == 0)
            continue;
        bool shared = table_find(other, row->name) != NULL;
        char line[LINE_SIZE];
        snprintf(line, sizeof line, "\n%s;%s;%s;%s\n", row->name,
                 shared ? "both" : table_commands[command].name, row->initial ? row->initial : "",
                 row->live ? "yes" : "");
        expect_in(page, line);
        count += !shared || command < other;
    }
    return count;
}

START_TEST(the_keys_are_listed_with_their_true_defaults)
{
    const char *page = read_page(SOURCE_ROOT "/docs/freshet.conf.5");
    size_t keys = expect_keys(page, COMMAND_SEND, COMMAND_RECEIVE) +
                  expect_keys(page, COMMAND_RECEIVE, COMMAND_SEND);

    size_t lines = 0;
    const char *end = strstr(page, "\n.TE");
    for (const char *at = strstr(page, ";Reload\n"); at < end; at++)
        lines += at[0] == '\n' && at[1] != '.';
    ck_assert_msg(lines == keys, "the page lists %zu keys, but there are %zu", lines, keys);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, every_option_is_explained);
    tcase_add_loop_test(tests, every_option_that_is_mentioned_exists, 0, COUNT_OF(pages));
    tcase_add_test(tests, the_keys_are_listed_with_their_true_defaults);
}
