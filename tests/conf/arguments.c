#include <string.h>

#include "tests/conf/probe.h"

struct example {
    const char *line;
    const char *result;
};

static const struct example good[] = {
    {"send|a|--address=239.1.1.1:1|b", "paths = [\"a\", \"b\"];"},
    {"send|-va239.1.1.1:1|a", "verbose = true;"},
    {SEND "|--|--rate", "paths = [\"file\", \"--rate\"];"},
    {SEND "|--rate|1M|--rate|2M", "rate = \"2M\";"},
    {SEND, "loss = \"5%\";"},
    {SEND "|--expect|2", "loss = \"0%\";"},
    {SEND "|--expect|2|--loss|5", "loss = \"5%\";"},
    {SEND "|--expect|a|--expect|a", "expect = [\"a\", \"a\"];"},
    {SEND "|--max-rate|500k", "min-rate = \"500k\";"},
    {SEND "|--matrix|h.txt", "code = \"matrix\";"},
    {SEND "|--watch|--rounds|forever", "rounds = \"forever\";"},
    {"send|-a|239.1.1.1:1|-", "paths = \"-\";"},
    {RECEIVE "|-a|[ff15::1]:1", "address = [\"239.255.1.1:3400\", \"[ff15::1]:1\"];"},
    {RECEIVE "|--exec|a b|--exec|-x|--exec|", "exec = [\"a b\", \"-x\", \"\"];"},
    {"receive|--pcap|a.pcap|-", "directory = \"-\";"},
    {"status|diode|--json", "instance = \"diode\";\njson = true;"},
    {"keygen|group|k", "kind = \"group\";\nfile = \"k\";"},
    {"simulate|-k|100|--strategy|min-row", "k = \"100\";\ntrials = \"1000\";"},
    {"--version", "freshet " FRESHET_VERSION "\n"},
    {"--help", "freshet keygen signing|group FILE"},
    {"help|receive", "--repair-url URL"},
    {"send|--help", "  -a, --address GROUP:PORT"},
    {"simulate|-h", "one of a, b, c"},
};

static const struct example bad[] = {
    {"", "no command"},
    {"sned", "unknown command \"sned\"; did you mean \"send\"?"},
    {"recv", "did you mean \"receive\"?"},
    {"frobnicate", "see freshet --help"},
    {"-a|239.1.1.1:1|send", "a command must come before"},
    {SEND "|--rat|1M", "unknown option \"--rat\"; did you mean \"--rate\"?"},
    {SEND "|--max_rate=1M", "did you mean \"--max-rate\"?"},
    {SEND "|--iface", "did you mean \"--interface\"?"},
    {SEND "|--addr", "did you mean \"--address\"?"},
    {SEND "|-rate|1M", "did you mean \"--rate\"?"},
    {SEND "|-x", "unknown option \"-x\""},
    {SEND "|--a\nb", "\"--a\\x0ab\""},
    {SEND "|--paths|a", "unknown option \"--paths\""},
    {SEND "|--once", "\"--once\" is for receive, not for send"},
    {SEND "|--rate", "--rate needs a value"},
    {SEND "|--rate|200MB", "--rate \"200MB\" could mean bits or bytes"},
    {SEND "|-a|239.1.1.2:1", "one too many"},
    {SEND "|--min-rate|2M|--max-rate|1M", "min-rate is above max-rate"},
    {SEND "|--remove-sent|--move-sent|d", "not both"},
    {SEND "|--move-sent|d|--rounds|forever", "rounds forever"},
    {SEND "|--code|none|--matrix|h", "code of its own"},
    {SEND "|-", "must be the only path"},
    {"send|file", "no address"},
    {"send|-a|0.0.0.0:1|file", "a group or a host"},
    {"send|-a|239.1.1.1:1", "nothing to send"},
    {"send|-a|239.1.1.1:1|-|--watch", "watch works on files"},
    {"send|-a|239.1.1.1:1|-|--rounds|2", "rounds works on files"},
    {"send|-a|239.1.1.1:1|-|--bundle", "bundle works on files"},
    {"send|-a|239.1.1.1:1|-|--gzip", "gzip works on files"},
    {"send|-a|239.1.1.1:1|-|--remove-sent", "remove-sent works on files"},
    {"send|-a|239.1.1.1:1|-|--move-sent|d", "move-sent works on files"},
    {"receive|directory", "no address"},
    {"receive|-a|239.1.1.1:1", "no directory"},
    {"receive|-a|239.1.1.1:1|-|--exec|true", "exec works on files"},
    {RECEIVE "|other", "\"other\" is one argument too many"},
    {RECEIVE "|--source|2001:db8::1", "both be IPv4"},
    {"status|../x", "only letters"},
    {"keygen|group", "signing|group FILE"},
    {"keygen|sign|k", "did you mean \"signing\"?"},
    {"simulate|--code|matrix", "needs a file"},
};

START_TEST(a_command_line_means_what_it_says)
{
    probe_expect_output(probe_line(good[_i].line), good[_i].result);
}
END_TEST

START_TEST(bad_usage_is_refused_with_its_cause)
{
    probe_expect_error(probe_line(bad[_i].line), bad[_i].result);
}
END_TEST

START_TEST(a_flag_wins_over_the_file)
{
    const char *file = "rate = \"1M\"; watch = true; paths = [\"a\", \"b\"]; ttl = 3;";
    probe_expect_output(probe_text(SEND "|--rate|2M", file), "\nrate = \"2M\";");
    probe_expect_output(probe_text(SEND "|--watch=no", file), "watch = false;");
    probe_expect_output(probe_text(SEND, file), "paths = \"file\";");
    probe_expect_output(probe_text(SEND, file), "ttl = \"3\";");
    probe_expect_error(probe_text(SEND "|--rate|2M", "rate = \"x\";"), "my.conf:1: rate \"x\"");
}
END_TEST

START_TEST(an_instance_is_named_after_its_file_without_changing_what_check_prints)
{
    struct probe flags = probe_line(SEND);
    struct probe file = probe_text(SEND, "");
    ck_assert_str_eq(file.settings.instance, "my");
    ck_assert_str_eq(file.output, flags.output);
    probe_free(&flags);
    probe_free(&file);
    probe_expect_output(probe_text(SEND, "instance = \"my\";"), "instance = \"my\";");
}
END_TEST

START_TEST(a_reload_applies_what_may_change_and_names_the_rest)
{
    struct probe running = probe_line(SEND "|--rate=1M|--key=a|--expect=x,y");
    struct probe fresh = probe_line("send|-a|[ff15::1]:1|new|--rate=2M|--session=0|--expect=2");
    char refused[SETTINGS_ERROR_SIZE];
    ck_assert(settings_keep_fixed(&fresh.settings, &running.settings, refused));
    ck_assert_str_eq(refused, "address, session, expect, key");
    ck_assert(settings_keep_fixed(&fresh.settings, &running.settings, refused));
    ck_assert_str_eq(refused, "");
    probe_free(&running);

    ck_assert_uint_eq(fresh.settings.rate, 2000000);
    ck_assert_str_eq(fresh.settings.paths.items[0], "new");
    ck_assert_int_eq(fresh.settings.addresses.items[0].any.sa_family, AF_INET);
    ck_assert_uint_eq(fresh.settings.session, SETTING_UNSET);
    ck_assert_str_eq(fresh.settings.expect.names.items[1], "y");
    ck_assert_str_eq(fresh.settings.key, "a");
    probe_free(&fresh);
}
END_TEST

static double loss_after_reload(const char *before, const char *after)
{
    struct probe running = probe_line(before);
    struct probe fresh = probe_line(after);
    char refused[SETTINGS_ERROR_SIZE];
    ck_assert(settings_keep_fixed(&fresh.settings, &running.settings, refused));
    double loss = fresh.settings.loss;
    probe_free(&running);
    probe_free(&fresh);
    return loss;
}

START_TEST(an_expect_that_a_reload_refuses_does_not_change_the_repair)
{
    ck_assert_double_eq(loss_after_reload(SEND, SEND "|--expect=2"), 0.05);
    ck_assert_double_eq(loss_after_reload(SEND "|--expect=2", SEND), 0);
    ck_assert_double_eq(loss_after_reload(SEND, SEND "|--expect=2|--loss=20%"), 0.2);
}
END_TEST

START_TEST(a_reload_cannot_leave_settings_that_conflict)
{
    struct probe running = probe_line(SEND "|--watch");
    struct probe fresh = probe_line("send|-a|239.255.1.1:3400|-");
    char refused[SETTINGS_ERROR_SIZE];
    ck_assert(!settings_keep_fixed(&fresh.settings, &running.settings, refused));
    ck_assert_str_eq(refused, "watch works on files, not on standard input (-)");
    probe_free(&running);
    probe_free(&fresh);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_command_line_means_what_it_says, 0, COUNT_OF(good));
    tcase_add_loop_test(tests, bad_usage_is_refused_with_its_cause, 0, COUNT_OF(bad));
    tcase_add_test(tests, a_flag_wins_over_the_file);
    tcase_add_test(tests, an_instance_is_named_after_its_file_without_changing_what_check_prints);
    tcase_add_test(tests, a_reload_applies_what_may_change_and_names_the_rest);
    tcase_add_test(tests, an_expect_that_a_reload_refuses_does_not_change_the_repair);
    tcase_add_test(tests, a_reload_cannot_leave_settings_that_conflict);
}
