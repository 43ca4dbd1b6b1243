#include <arpa/inet.h>
#include <string.h>

#include "tests/conf/probe.h"

/* Spellings with | between them, and what each must give. */
struct spellings {
    const char *command;
    const char *name;
    const char *typed;
    const char *result;
};

static const struct spellings good[] = {
    {SEND, "rate",
     "200M|200m|200 M|200 Mbit/s|200mbps|200Mbps|200Mb/s|200 MBit/s|200mbit|0.2G|200000k|"
     "200000000|2e8|2.0E+8| 200M |200\u00a0M|+200M|200.0M",
     "\"200M\""},
    {SEND, "rate", "1.5M|1.500M|1500K", "\"1500k\""},
    {SEND, "rate", "auto|Auto", "\"auto\""},
    {SEND, "loss", "7%|7 %|7|7.0%|7 percent|7\u202f%", "\"7%\""},
    {SEND, "loss", "0.05%|.05%", "\"0.05%\""},
    {SEND, "loss", "0|0%|0.0", "\"0%\""},
    {SEND, "timeout", "90|90s|90 seconds|1.5min|1.5m|90000ms", "\"90s\""},
    {SEND, "session", "281474976710655|0xffffffffffff|281474976710655L", "\"281474976710655\""},
    {SEND, "session", "0", "\"0\""},
    {SEND, "ttl", "10|010|10.0", "\"10\""},
    {SEND, "rounds", "forever|FOREVER", "\"forever\""},
    {SEND, "expect", "3| 3", "\"3\""},
    {SEND, "expect", "web1,web2|web1, web2 ", "[\"web1\", \"web2\"]"},
    {SEND, "expect", "10.0.0.1", "\"10.0.0.1\""},
    {SEND, "code", "none|None", "\"none\""},
    {SEND, "watch", "true|TRUE|yes|on|1", "true"},
    {SEND, "watch", "false|No|off|0", "false"},
    {RECEIVE, "max-file-size", "4G|4g|4GB|4 GiB|4096M|4294967296|4294967296 bytes", "\"4G\""},
    {RECEIVE, "keep-unfinished", "2d|48h|2 days", "\"2d\""},
    {RECEIVE, "existing", "newer|Newer", "\"newer\""},
    {RECEIVE, "metrics", "[::1]:9340|[0:0::1]:9340", "\"[::1]:9340\""},
    {RECEIVE, "name", "a \"b\"\\\n\xff\u00e9", "\"a \\\"b\\\"\\\\\\x0a\\xff\u00e9\""},
    {RECEIVE, "name", "\xc2\x9b\xe2\x80\xa8", "\"\\xc2\\x9b\\xe2\\x80\\xa8\""},
    {"simulate", "seed", "18446744073709551615", "\"18446744073709551615\""},
};

static const struct spellings bad[] = {
    {SEND, "rate", "200MB|200MB/s|200MBps|200mb|200 Mbyte/s", "bits or bytes"},
    {SEND, "rate", "1,5M|200,000|200 000", "do not group digits"},
    {SEND, "rate", "0|200|2T|1e30|99999999999T", "must be from 1k to 1T, or auto"},
    {SEND, "rate", "fast||.|nan|inf", "is not a number"},
    {SEND, "rate", "200X|200Mi|200M!", "unknown unit"},
    {SEND, "rate", "-5M", "cannot be negative"},
    {SEND, "min-rate", "auto", "is not a number"},
    {SEND, "loss", "0.05|.5", "fraction or a percentage"},
    {SEND, "loss", "91%|100", "from 0% to 90%"},
    {SEND, "outage", "61min", "from 0s to 1h"},
    {SEND, "rounds", "1.000", "thousands or decimals"},
    {SEND, "rounds", "0", "or forever"},
    {SEND, "source-port", "0|65536", "from 1 to 65535"},
    {SEND, "ttl", "1.5", "whole number"},
    {SEND, "ttl", "256|4294967297", "from 0 to 255"},
    {SEND, "ttl", "18446744073709551617|0x10000000000000001", "too many digits"},
    {SEND, "mtu", "575|65536", "from 576 to 65535"},
    {SEND, "session", "281474976710656", "must be from"},
    {SEND, "expect", "3,web1|web1,3|1,000", "one number or names"},
    {SEND, "expect", "|a,,b|a,", "names of 1 to 63"},
    {SEND, "expect", "0", "must be from 1"},
    {SEND, "expect", "-1", "negative"},
    {SEND, "watch", "maybe|", "true or false"},
    {SEND, "code", "raptroq|raptor-q", "did you mean \"raptorq\"?"},
    {SEND, "code", "turbo", "must be one of"},
    {SEND, "instance", "a/b|a b", "only letters"},
    {SEND, "key", "", "is empty"},
    {RECEIVE, "keep-unfinished", "1M", "minutes or months"},
    {RECEIVE, "max-memory", "15M|192", "must be from 16M"},
    {RECEIVE, "max-memory", "200Mbit", "unknown unit"},
    {RECEIVE, "address", "239.1.1.1|[ff15::1]", "lacks a port"},
    {RECEIVE, "address", "ff15::1:3400", "needs brackets"},
    {RECEIVE, "address", "239.1.1.1:0|239.1.1.1:65536|239.1.1.1:|239.1.1.1:3x", "port from 1"},
    {RECEIVE, "address", "example.org:1|239.1.1:1|239.1.1.010:1|3400|", "not a numeric address"},
    {RECEIVE, "address", "[ff02::1%eth0]:3400", "interface"},
    {RECEIVE, "address", "239.255.1.1:3400", "given twice"},
    {RECEIVE, "source", "239.1.1.1|0.0.0.0", "one host"},
    {RECEIVE, "source", "192.0.2.1:3400", "without a port"},
    {RECEIVE, "metrics", "239.1.1.1:9340", "of this host"},
    {RECEIVE, "repair-url", "file:///etc|ftp://a/|example.org", "http://"},
    {RECEIVE, "repair-url", "http://|https:///a", "no server"},
    {RECEIVE, "name", "0123456789012345678901234567890123456789012345678901234567890123",
     "longer than 63"},
};

static void try_each(const struct spellings *row, const char *wanted,
                     void (*expect)(struct probe, const char *))
{
    const char *typed = row->typed;
    do {
        int size = (int)strcspn(typed, "|");
        char line[256];
        snprintf(line, sizeof line, "%s|--%s=%.*s", row->command, row->name, size, typed);
        expect(probe_line(line), wanted);
        typed += size;
    } while (*typed++);
}

START_TEST(every_usual_spelling_means_the_same)
{
    char wanted[256];
    snprintf(wanted, sizeof wanted, "\n%s = %s;\n", good[_i].name, good[_i].result);
    try_each(&good[_i], wanted, probe_expect_output);
}
END_TEST

START_TEST(a_bad_or_doubtful_value_is_refused_with_its_cause)
{
    try_each(&bad[_i], bad[_i].result, probe_expect_error);
}
END_TEST

START_TEST(a_sender_gets_its_values_in_base_units)
{
    struct probe probe =
        probe_line("send|-a|[ff15::1]:3400|--rate=1.5G|--loss=2.5|--expect=a,b|--timeout=2min|f");
    const struct settings *settings = &probe.settings;
    ck_assert_int_eq(settings->addresses.items[0].any.sa_family, AF_INET6);
    ck_assert_int_eq(settings->addresses.items[0].v6.sin6_addr.s6_addr[1], 0x15);
    ck_assert_int_eq(ntohs(settings->addresses.items[0].v6.sin6_port), 3400);
    ck_assert_uint_eq(settings->rate, 1500000000);
    ck_assert_double_eq(settings->loss, 0.025);
    ck_assert_uint_eq(settings->expect.count, 2);
    ck_assert_uint_eq(settings->timeout, 120000000);
    ck_assert_uint_eq(settings->session, SETTING_UNSET);
    ck_assert_uint_eq(settings->mtu, 0);
    probe_free(&probe);
}
END_TEST

START_TEST(a_receiver_gets_its_values_in_base_units)
{
    struct probe probe = probe_line(RECEIVE "|--existing=keep");
    ck_assert_uint_eq(probe.settings.max_memory, 192 << 20);
    ck_assert_uint_eq(probe.settings.max_file_size, UINT64_C(16) << 40);
    ck_assert_uint_eq(probe.settings.keep_unfinished, UINT64_C(604800000000));
    ck_assert_int_eq(probe.settings.existing, EXISTING_KEEP);
    ck_assert_uint_eq(probe.settings.timeout, 30000000);
    ck_assert(!probe.settings.timeout_given);
    ck_assert_ptr_null(probe.settings.instance);
    probe_free(&probe);

    probe = probe_line(RECEIVE "|--timeout=30s");
    ck_assert(probe.settings.timeout_given);
    probe_free(&probe);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, every_usual_spelling_means_the_same, 0, COUNT_OF(good));
    tcase_add_loop_test(tests, a_bad_or_doubtful_value_is_refused_with_its_cause, 0, COUNT_OF(bad));
    tcase_add_test(tests, a_sender_gets_its_values_in_base_units);
    tcase_add_test(tests, a_receiver_gets_its_values_in_base_units);
}
