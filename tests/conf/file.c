#include <ctype.h>
#include <iconv.h>
#include <stdlib.h>
#include <string.h>

#include "tests/conf/probe.h"

struct example {
    const char *command;
    const char *text;
    const char *result;
};

#define SEND_FILE "send|file"
#define SEND_TO "send|-a|239.255.1.1:3400"

static const struct example good[] = {
    /* What libconfig alone would misread or refuse. */
    {SEND, "session = 4294967297;", "session = \"4294967297\";"},
    {SEND, "session = 4294967297L;", "session = \"4294967297\";"},
    {SEND, "session = 0x100000001;", "session = \"4294967297\";"},
    {SEND, "rate = 10000000000;", "\nrate = \"10G\";"},
    {SEND, "session = 0644;", "session = \"644\";"},
    {SEND, "loss = 7;", "loss = \"7%\";"},
    {SEND, "loss = 7.5;", "loss = \"7.5%\";"},
    {SEND, "\ufeffttl = 3;", "ttl = \"3\";"},
    {SEND, "ttl = 3;\n# the end", "ttl = \"3\";"},
    {SEND, "ttl = 3; // the end", "ttl = \"3\";"},
    {SEND, "# caf\xe9\nttl = 3", "ttl = \"3\";"},
    {SEND, "# old\rttl = 3\r", "ttl = \"3\";"},
    {SEND, "watch = true\r\nttl = 3\r\n", "ttl = \"3\";"},
    {SEND, "\u00a0ttl\u00a0=\u00a03\u00a0;", "ttl = \"3\";"},

    /* Values without quotes. */
    {SEND, "rate = 200 Mbit/s; # fast", "\nrate = \"200M\";"},
    {SEND, "loss = 7 %  # of packets\n", "loss = \"7%\";"},
    {SEND, "ttl: 3, watch = yes,\n", "watch = true;"},
    {SEND, "rate = '200M'", "\nrate = \"200M\";"},
    {SEND_FILE, "address = [ff15::1]:3400", "address = \"[ff15::1]:3400\";"},
    {"receive|d", "address = [[ff15::1]:1, 239.1.1.1:1]", "[\"[ff15::1]:1\", \"239.1.1.1:1\"];"},
    {RECEIVE, "repair-url = http://a/b#c // mirror", "repair-url = \"http://a/b#c\";"},
    {SEND_TO, "paths = /srv/a\\n/*", "paths = \"/srv/a\\\\n/*\";"},

    /* Strings, lists and comments. */
    {SEND_TO, "paths = \"a, b\";", "paths = \"a, b\";"},
    {SEND_TO, "paths =\n(\n\"a\", # one\n 2,\n);", "paths = [\"a\", \"2\"];"},
    {SEND_TO, "paths = \"/* # // \\\" \\\\\";", "paths = \"/* # // \\\" \\\\\";"},
    {SEND_TO, "paths = \"\\xff\u201c\\\\x00\";", "paths = \"\\xff\u201c\\\\x00\";"},
    {SEND, "/* \"a\n ttl = 2; /srv/* */ ttl = 3; # it's \"", "ttl = \"3\";"},
    {SEND, "ttl = [3];", "ttl = \"3\";"},
    {SEND, "expect = 3;", "expect = \"3\";"},
    {RECEIVE, "trust = []; exec = \"a b\";", "exec = \"a b\";"},
};

static const struct example bad[] = {
    {SEND, "\n\nrat = \"1M\";", "my.conf:3: unknown setting \"rat\"; did you mean \"rate\"?"},
    {SEND, "Max_Rate = 1M", "did you mean \"max-rate\"?"},
    {SEND, "/*\n*/ directory = \"a\"", "my.conf:2: the setting \"directory\" is for receive"},
    {SEND, "\r\nrate = 200MB\r\n", "my.conf:2: rate \"200MB\" could mean bits or bytes"},
    {SEND, "ttl = 4294967297;", "my.conf:1: ttl \"4294967297\" must be from 0 to 255"},
    {SEND, "ttl = 1;\n\nttl = 2;", "my.conf:3: \"ttl\" is given twice, first on line 1"},
    {SEND, "\nrate = \u201c1M\u201d;", "my.conf:2: curly quotes"},
    {SEND, "key = \"a\u201d;", "my.conf:1: curly quotes"},
    {SEND, "key = \u2018a\u2019;", "my.conf:1: curly quotes"},
    {SEND, "ttl = 2;\n/* open\nkey = \"k\";", "my.conf:2: the comment that starts here"},
    {SEND, "/* open\nkey = \"k\";\n/* other */", "my.conf:1: the comment that starts here"},
    {SEND, "ttl = 2;\"\nkey = \"k\";", "my.conf:1: expected a setting"},
    {SEND, "sign = \"a;\nkey = \"k\";", "my.conf:1: a string lacks its closing quote"},
    {SEND, "sign = a\";\nkey = \"k\";", "my.conf:1: a value runs into \""},
    {SEND, "sign = a key = k", "my.conf:1: a value runs into ="},
    {SEND, "sign = \"a\\", "my.conf:1: a string lacks its closing quote"},
    {SEND, "sign =\nkey = \"k\";", "my.conf:1: \"sign\" has no value"},
    {SEND, "key = \"a\\x00b\";", "my.conf:1: a string cannot hold"},
    {SEND, "key = \"caf\xe9\";", "my.conf:1: the byte 0xe9 is not UTF-8"},
    {SEND, "@include \"/tmp\"\n", "my.conf:1: @include is not supported"},
    {SEND, "config = \"other.conf\";", "my.conf:1: one file cannot name another"},
    {SEND, "ttl = 2\n; watch = true\n", "my.conf:2: stray semicolon"},
    {SEND, "rate = 1,5M", "my.conf:1: a comma is unclear"},
    {SEND, "rate 1M", "my.conf:1: expected = after"},
    {SEND, "[send]\n", "my.conf:1: expected a setting"},
    {SEND, "--rate=1M", "without dashes"},
    {SEND, "send = {\n};", "my.conf:1: settings are not grouped"},
    {SEND, "ttl = [1, 2];", "my.conf:1: ttl takes one value"},
    {SEND_TO, "paths = [\"a\"\n\"b\"];", "my.conf:2: expected a comma"},
    {SEND_TO, "paths = \"a\" \"b\";", "a list goes in brackets"},
    {SEND_TO, "paths = \"a\", \"b\";", "a list goes in brackets"},
    {SEND_TO, "paths = [\"a\",\n\n", "my.conf:1: the list that starts here lacks its ]"},
    {SEND_TO, "paths = [[\"a\"]];", "my.conf:1: expected a value"},
    {SEND, "max-rate = 1M\nmin-rate = 2M", "my.conf:2: min-rate is above max-rate"},
    {SEND_FILE, "", "my.conf: no address"},
};

START_TEST(a_file_means_what_its_writer_meant)
{
    probe_expect_output(probe_text(good[_i].command, good[_i].text), good[_i].result);
}
END_TEST

START_TEST(a_doubtful_file_is_refused_with_line_and_cause)
{
    probe_expect_error(probe_text(bad[_i].command, bad[_i].text), bad[_i].result);
}
END_TEST

static const char *const encodings[] = {"UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"};

static struct probe probe_encoded(const char *encoding, const char *text, size_t cut)
{
    char bytes[256];
    char *from = (char *)text;
    char *to = bytes;
    size_t size = strlen(text);
    size_t room = sizeof bytes;
    iconv_t converter = iconv_open(encoding, "UTF-8");
    ck_assert_uint_eq(iconv(converter, &from, &size, &to, &room), 0);
    iconv_close(converter);
    return probe_bytes(SEND, bytes, to - bytes - cut);
}

START_TEST(a_file_saved_as_unicode_is_read)
{
    const char *marked = "\ufeff# Windows\r\nkey = \"\u00e9\U0001f511\";\r\n";
    const char *result = "key = \"\u00e9\U0001f511\";";
    probe_expect_output(probe_encoded(encodings[_i], marked, 0), result);
    probe_expect_error(probe_encoded(encodings[_i], marked, 1), "save it as UTF-8");
    if (strstr(encodings[_i], "16"))
        probe_expect_output(probe_encoded(encodings[_i], marked + strlen("\ufeff"), 0), result);
}
END_TEST

START_TEST(what_is_no_text_file_is_refused)
{
    probe_expect_error(probe_bytes(SEND, "ttl = 2;\0key = 1;", 17), "my.conf: holds a zero byte");
    probe_expect_error(probe_line(SEND "|-c|/"), "/: Is a directory");
    probe_expect_error(probe_line(SEND "|-c|/nowhere.conf"), "/nowhere.conf: No such file");
    probe_expect_error(probe_line(SEND "|-c|/dev/zero"), "too large");
}
END_TEST

static const char *const examples[][2] = {{"send", "sender.conf"}, {"receive", "receiver.conf"}};

/* The example as shipped, or with the settings switched on that it shows as comments. */
static char *example_text(const char *name, bool all)
{
    char line[1024];
    snprintf(line, sizeof line, "%s/conf/%s", SOURCE_ROOT, name);
    FILE *file = fopen(line, "re");
    ck_assert_ptr_nonnull(file);
    char *text;
    size_t size;
    FILE *out = open_memstream(&text, &size);
    while (fgets(line, sizeof line, file)) {
        bool fits = !strstr(line, "remove-sent =") && !strstr(line, "rounds =");
        fputs(line + (all && fits && line[0] == '#' && isalpha((unsigned char)line[1])), out);
    }
    fclose(out);
    fclose(file);
    return text;
}

START_TEST(the_examples_are_valid_and_what_check_prints_reads_back_the_same)
{
    const char *command = examples[_i / 2][0];
    char *text = example_text(examples[_i / 2][1], _i % 2);
    struct probe first = probe_text(command, text);
    free(text);
    ck_assert_msg(first.result == SETTINGS_READY, "%s", first.error);
    ck_assert_int_eq(first.settings.key != NULL, _i % 2);

    struct probe second = probe_text(command, first.output);
    ck_assert_str_eq(second.output, first.output);
    ck_assert_int_eq(second.settings.timeout_given, first.settings.timeout_given);
    probe_free(&first);
    probe_free(&second);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_file_means_what_its_writer_meant, 0, COUNT_OF(good));
    tcase_add_loop_test(tests, a_doubtful_file_is_refused_with_line_and_cause, 0, COUNT_OF(bad));
    tcase_add_loop_test(tests, a_file_saved_as_unicode_is_read, 0, COUNT_OF(encodings));
    tcase_add_test(tests, what_is_no_text_file_is_refused);
    tcase_add_loop_test(tests, the_examples_are_valid_and_what_check_prints_reads_back_the_same, 0,
                        2 * COUNT_OF(examples));
}
