/* Every flag, key and word that was released. Add to these lists, and never take from them. */
#include <string.h>

#include "conf/value.h"
#include "tests/support/unit.h"

/* A name stands after its letter, if it has one. It has dashes if it is also a flag, and then = if
 * it takes a value. */
#define BOTH                                                                           \
    "-a--address= -i--interface= --session= --timeout= --key= --instance= --metrics= " \
    "-v--verbose --max-log-rate= --json -c--config= --check "

static const struct {
    const char *command;
    const char *settings;
} commands[] = {
    {"send", " " BOTH "paths --ttl= --mtu= --watch --remove-sent --move-sent= --bundle --gzip "
             "--rate= --min-rate= --max-rate= --loss= --expect= --max-repair= --rounds= --inp= "
             "--code= --matrix= --sign= --exclude= --priority= --outage= --source-port= "},
    {"receive", " " BOTH "directory --source= --pcap= --once --existing= --exec= "
                "--keep-unfinished= --name= --silent --repair-url= --trust= --max-sessions= "
                "--max-objects= --max-fdt-size= --max-fdt-depth= --max-file-size= "
                "--max-path-length= --max-path-depth= --max-decompressed= --max-staging= "
                "--max-memory= "},
    {"status", " instance --json "},
    {"keygen", " kind file "},
    {"simulate", " --code= --matrix= -k--k= --trials= --seed= --method= --strategy= --first= "
                 "--json "},
};

/* tests/codec/released.c has the names of the codes. */
static const struct {
    enum command command;
    const char *name;
    const char *words;
} choices[] = {
    {COMMAND_RECEIVE, "existing", "replace, keep, newer"},
    {COMMAND_KEYGEN, "kind", "signing, group"},
    {COMMAND_SIMULATE, "method", "a, b, c"},
    {COMMAND_SIMULATE, "strategy", "greedy, max-degree, random, min-row, component, lookahead"},
};

static void expect_listed(const char *list, const struct setting *setting)
{
    char word[SPELLING_SIZE] = " ";
    if (setting->letter)
        text_append(word, sizeof word, "-%c", setting->letter);
    if (setting->no_flag)
        text_append(word, sizeof word, "%s ", setting->name);
    else
        text_append(word, sizeof word, "--%s%s ", setting->name, setting->argument ? "=" : "");
    ck_assert_msg(strstr(list, word), "%sis new or has changed", word);
}

START_TEST(old_command_lines_and_files_still_work)
{
    ck_assert_str_eq(table_commands[_i].name, commands[_i].command);
    size_t listed = 0;
    for (const char *at = commands[_i].settings + 1; *at; at++)
        listed += *at == ' ';
    for (const struct setting *row = NULL; (row = table_next(_i, row)); listed--)
        expect_listed(commands[_i].settings, row);
    ck_assert_msg(listed == 0, "%s has lost %zu settings", commands[_i].command, listed);
}
END_TEST

START_TEST(old_choices_still_work)
{
    char words[REASON_SIZE] = "";
    value_list_choices(table_find(choices[_i].command, choices[_i].name), words, sizeof words);
    ck_assert_str_eq(words, choices[_i].words);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, old_command_lines_and_files_still_work, 0, COUNT_OF(commands));
    tcase_add_loop_test(tests, old_choices_still_work, 0, COUNT_OF(choices));
}
