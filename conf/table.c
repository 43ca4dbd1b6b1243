#include "conf/table.h"

#include <assert.h>
#include <string.h>

#include "conf/value.h"

enum {
    SEND = 1 << COMMAND_SEND,
    RECEIVE = 1 << COMMAND_RECEIVE,
    STATUS = 1 << COMMAND_STATUS,
    KEYGEN = 1 << COMMAND_KEYGEN,
    SIMULATE = 1 << COMMAND_SIMULATE,
    BOTH = SEND | RECEIVE,
};

#define KIB UINT64_C(1024)
#define MIB (KIB * KIB)
#define RATES .min = 1000, .max = UINT64_C(1000000000000)
#define DURATIONS .min = 1000, .max = UINT64_C(3650) * 86400 * 1000000
#define SIZES_FROM(least) .min = (least), .max = UINT64_C(1) << 62
#define TEXT_OF(number) #number
#define IN_MIB(number) TEXT_OF(number) "M"
#define GIVEN(field) .given_offset = offsetof(struct settings, field)
#define CHOICES(...) .choices = ((const char *const[]){__VA_ARGS__, NULL})

#define ROW(key, field, users, kind, placeholder, ...)                              \
    {                                                                               \
        .name = key, .offset = offsetof(struct settings, field), .commands = users, \
        .type = &value_##kind, .argument = placeholder, .help = __VA_ARGS__         \
    }

const struct command_row table_commands[] = {
    [COMMAND_SEND] = {"send", "-a GROUP:PORT [OPTION...] PATH...",
                      "Send files, directories, or - for standard input"},
    [COMMAND_RECEIVE] = {"receive", "-a GROUP:PORT [OPTION...] DIRECTORY",
                         "Receive into a directory, or - for standard output"},
    [COMMAND_STATUS] = {"status", "[INSTANCE] [--json]", "Show what running instances are doing"},
    [COMMAND_KEYGEN] = {"keygen", "signing|group FILE",
                        "Make a signing key and its FILE.pub, or a group key"},
    [COMMAND_SIMULATE] = {"simulate", "--code NAME [OPTION...]",
                          "Measure how many symbols a code needs"},
    {NULL, NULL, NULL},
};

static const struct setting rows[] = {
    /* Where */
    ROW("address", addresses, SEND, endpoints, "GROUP:PORT",
        "IPv4 or [IPv6] group, or unicast address, to send to", .letter = 'a', .max = 1),
    ROW("address", addresses, RECEIVE, endpoints, "GROUP:PORT",
        "IPv4 or [IPv6] group, or unicast address, to listen on; may be repeated", .letter = 'a',
        .max = 1024),
    ROW("interface", interface, BOTH, string, "INTERFACE",
        "by name or address; otherwise the routing table decides", .letter = 'i', .max = 63),
    ROW("source", source, RECEIVE, host, "ADDRESS", "join for this sender alone"),
    ROW("source-port", source_port, SEND, count, "PORT",
        "send from this port, and so hear reports on it; otherwise any", .min = 1, .max = 65535),
    ROW("session", session, BOTH, count, "N",
        "the FLUTE TSI; otherwise a sender picks one and a receiver takes any",
        .max = (UINT64_C(1) << 48) - 1),
    ROW("ttl", ttl, SEND, count, "N", "how many hops a packet may travel", .initial = "1",
        .max = 255),
    ROW("mtu", mtu, SEND, size, "BYTES", "the largest IP datagram; otherwise the interface's",
        .min = 576, .max = 65535),
    ROW("pcap", pcap, RECEIVE, string, "FILE", "read a capture in place of the network"),

    /* What */
    ROW("paths", paths, SEND, strings, "PATH", "what to send", .positional = true, .no_flag = true,
        .live = true),
    ROW("exclude", exclude, SEND, patterns, "PATTERN",
        "leave out what matches, as rsync would; may be repeated", .live = true),
    ROW("priority", priority, SEND, patterns, "PATTERN",
        "send what matches ahead of other files; may be repeated", .live = true),
    ROW("watch", watch, SEND, switch, NULL, "keep running, and send what appears or changes"),
    ROW("remove-sent", remove_sent, SEND, switch, NULL, "remove each file once it is delivered"),
    ROW("move-sent", move_sent, SEND, string, "DIRECTORY",
        "move each file here once it is delivered"),
    ROW("bundle", bundle, SEND, switch, NULL, "pack small files together, to share their repair"),
    ROW("gzip", gzip, SEND, switch, NULL, "compress files for the journey"),
    ROW("directory", directory, RECEIVE, string, "DIRECTORY", "where files arrive",
        .positional = true, .no_flag = true),
    ROW("once", once, RECEIVE, switch, NULL, "exit when the session has no more to give"),
    ROW("existing", existing, RECEIVE, enum, "POLICY", "what to do about a file that is there",
        CHOICES("replace", "keep", "newer"), .initial = "replace", .live = true),
    ROW("exec", exec, RECEIVE, command, "WORD",
        "run this program on each file that arrives; repeat for its arguments", .live = true),
    ROW("keep-unfinished", keep_unfinished, RECEIVE, duration, "DURATION",
        "how long abandoned work stays on disk", .initial = "7d", DURATIONS),

    /* How fast */
    ROW("rate", rate, SEND, rate, "RATE", "bits a second, such as 500k, 200M or 1G, or auto",
        .initial = "auto", .zero_word = "auto", RATES, .live = true),
    ROW("min-rate", min_rate, SEND, rate, "RATE", "the floor of auto", .initial = "1M", RATES,
        .live = true),
    ROW("max-rate", max_rate, SEND, rate, "RATE", "the ceiling of auto", .initial = "100G", RATES,
        .live = true),

    /* How surely */
    ROW("loss", loss, SEND, percent, "PERCENT",
        "the random loss that a silent receiver must survive; 0% if receivers are expected",
        .initial = "5%", .max = 90 * PERCENT, .live = true),
    ROW("outage", outage, SEND, duration, "DURATION",
        "the longest cut of the link that a silent receiver must survive, on top of the loss",
        .initial = "0s", .max = UINT64_C(3600) * 1000000),
    ROW("expect", expect, SEND, expectation, "N|NAME,...",
        "repair on request until these receivers confirm", .min = 1, .max = 1000000),
    ROW("max-repair", max_repair, SEND, count, "N",
        "the most repair sent on request, in multiples of a file's size", .initial = "16",
        .max = 1000000),
    ROW("rounds", rounds, SEND, count, "N|forever", "how often to send everything", .initial = "1",
        .zero_word = "forever", .min = 1, .max = UINT32_MAX),
    ROW("inp", inp, SEND, count, "N", "the longest burst of loss that announcements must survive",
        .initial = "16", .max = 255),
    ROW("code", code, SEND | SIMULATE, code, "NAME", "the erasure code", .initial = "raptorq"),
    ROW("matrix", matrix, SEND | SIMULATE, string, "FILE",
        "use the code of this parity-check matrix"),
    ROW("timeout", timeout, SEND, duration, "DURATION", "give up a receiver that is silent so long",
        .initial = "30s", DURATIONS),
    ROW("timeout", timeout, RECEIVE, duration, "DURATION",
        "give up a session that is silent so long; if set, also the wait for the first packet",
        .initial = "30s", DURATIONS, GIVEN(timeout_given)),
    ROW("name", name, RECEIVE, string, "NAME",
        "this receiver in the sender's report; otherwise the host name", .max = NAME_LENGTH),
    ROW("silent", silent, RECEIVE, switch, NULL, "never send feedback"),
    ROW("repair-url", repair_url, RECEIVE, url, "URL",
        "fetch what is missing from a web server that holds the same tree"),

    /* For whom */
    ROW("sign", sign, SEND, string, "FILE", "sign announcements with this key"),
    ROW("trust", trust, RECEIVE, strings, "FILE",
        "accept only what this public key signed; may be repeated", .live = true),
    ROW("key", key, BOTH, string, "FILE", "encrypt and authenticate packets with this group key"),

    /* Limits */
    ROW("max-sessions", max_sessions, RECEIVE, count, "N", "sessions at a time", .initial = "64",
        .min = 1, .max = 1 << 20),
    ROW("max-objects", max_objects, RECEIVE, count, "N", "unfinished objects at a time",
        .initial = "65536", .min = 1, .max = UINT32_MAX),
    ROW("max-fdt-size", max_fdt_size, RECEIVE, size, "SIZE", "the largest announcement",
        .initial = "4M", .min = KIB, .max = KIB * MIB),
    ROW("max-fdt-depth", max_fdt_depth, RECEIVE, count, "N",
        "the deepest nesting of XML in an announcement", .initial = "16", .min = 2, .max = 1024),
    ROW("max-file-size", max_file_size, RECEIVE, size, "SIZE", "the largest file", .initial = "16T",
        SIZES_FROM(1)),
    ROW("max-path-length", max_path_length, RECEIVE, count, "N", "the most bytes in a file's path",
        .initial = "4095", .min = 1, .max = 65535),
    ROW("max-path-depth", max_path_depth, RECEIVE, count, "N", "the most parts in a file's path",
        .initial = "128", .min = 1, .max = 2048),
    ROW("max-decompressed", max_decompressed, RECEIVE, size, "SIZE",
        "the most that a file or bundle may grow by when unpacked",
        .initial = IN_MIB(DEFAULT_MAX_DECOMPRESSED_MIB), SIZES_FROM(0)),
    ROW("max-staging", max_staging, RECEIVE, size, "SIZE", "disk space for unfinished work",
        .initial = "16T", SIZES_FROM(1)),
    ROW("max-memory", max_memory, RECEIVE, size, "SIZE", "memory for unfinished work",
        .initial = "192M", SIZES_FROM(16 * MIB)),

    /* keygen and simulate */
    ROW("kind", key_kind, KEYGEN, enum, "KIND", "the kind of key", CHOICES("signing", "group"),
        .positional = true, .no_flag = true),
    ROW("file", key_file, KEYGEN, string, "FILE", "where to write it", .positional = true,
        .no_flag = true),
    ROW("k", k, SIMULATE, count, "N", "source symbols in a block; otherwise the code's own number",
        .letter = 'k', .min = 1, .max = UINT32_MAX),
    ROW("trials", trials, SIMULATE, count, "N", "blocks to decode", .initial = "1000", .min = 1,
        .max = UINT32_MAX),
    ROW("seed", seed, SIMULATE, count, "N", "the same seed gives the same trials", .initial = "1",
        .max = UINT64_MAX),
    ROW("method", method, SIMULATE, choice, "METHOD", "the decoding method", CHOICES("a", "b", "c"),
        .initial = "c"),
    ROW("strategy", strategy, SIMULATE, choice, "NAME", "how to choose an inactivation",
        CHOICES("greedy", "max-degree", "random", "min-row", "component", "lookahead")),
    ROW("first", first, SIMULATE, count, "N", "draw symbols from the first N ESIs only", .min = 1,
        .max = UINT32_MAX),

    /* Running and watching */
    ROW("instance", instance, BOTH, instance, "NAME",
        "its name for freshet status; otherwise that of the configuration file", .max = NAME_LENGTH,
        GIVEN(instance_given)),
    ROW("instance", instance, STATUS, instance, "INSTANCE", "which one to ask; otherwise all",
        .max = NAME_LENGTH, .positional = true, .no_flag = true),
    ROW("metrics", metrics, BOTH, listener, "ADDRESS:PORT", "serve Prometheus metrics here"),
    ROW("verbose", verbose, BOTH, switch, NULL, "log more", .letter = 'v', .live = true),
    ROW("max-log-rate", max_log_rate, BOTH, count, "N", "log lines a second", .initial = "100",
        .min = 1, .max = 1000000, .live = true),
    ROW("json", json, BOTH | STATUS | SIMULATE, switch, NULL, "report as JSON on standard output"),
    ROW("config", config, BOTH, string, "FILE", "read settings from this file; flags win",
        .letter = 'c', .unprinted = true),
    ROW("check", check, BOTH, switch, NULL, "validate the settings, print them and exit",
        .unprinted = true),
};

static_assert(COUNT_OF(rows) <= TABLE_CAPACITY, "raise TABLE_CAPACITY");

const struct setting *table_next(enum command command, const struct setting *previous)
{
    for (const struct setting *row = previous ? previous + 1 : rows; row < rows + COUNT_OF(rows);
         row++)
        if (row->commands & 1U << command)
            return row;
    return NULL;
}

const struct setting *table_find(enum command command, const char *name)
{
    const struct setting *row = NULL;
    while ((row = table_next(command, row)))
        if (strcmp(row->name, name) == 0)
            break;
    return row;
}

size_t table_index(const struct setting *setting)
{
    return setting - rows;
}
