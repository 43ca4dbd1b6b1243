/*
 * What the user asked for, from flags and the configuration file. One table (conf/table.c) gives
 * the flags, the keys, the defaults, --help and --check.
 */
#ifndef CONF_SETTINGS_H
#define CONF_SETTINGS_H

#include <netinet/in.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

enum command {
    COMMAND_SEND,
    COMMAND_RECEIVE,
    COMMAND_STATUS,
    COMMAND_KEYGEN,
    COMMAND_SIMULATE,
};

/* The family is AF_UNSPEC when no address was given. */
union endpoint {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

struct endpoint_list {
    union endpoint *items;
    size_t count;
};

struct string_list {
    char **items;
    size_t count;
};

/* The count is 0 without --expect, and the number of names if there are names. */
struct expectation {
    uint64_t count;
    struct string_list names;
};

enum existing_policy {
    EXISTING_REPLACE,
    EXISTING_KEEP,
    EXISTING_NEWER, /* replace only a file with an older modification time */
};

enum key_kind {
    KEY_SIGNING,
    KEY_GROUP,
};

#define SETTING_UNSET UINT64_MAX
#define RATE_AUTO 0
#define ROUNDS_FOREVER 0
#define DEFAULT_MAX_DECOMPRESSED_MIB 256 /* which a sender warns of */

/* Rates are in bits a second, sizes in bytes and durations in microseconds. Strings are NULL when
 * not given. */
struct settings {
    enum command command;
    char *config;
    bool check;
    bool json;

    /* Both sides. */
    struct endpoint_list addresses;
    char *interface;
    uint64_t session; /* or SETTING_UNSET */
    uint64_t timeout;
    bool timeout_given;
    char *key;
    char *instance;
    bool instance_given;
    union endpoint metrics;
    bool verbose;
    uint64_t max_log_rate; /* lines a second */

    /* send */
    struct string_list paths;
    struct string_list exclude; /* for conf/pattern.h, as is the next */
    struct string_list priority;
    uint64_t mtu; /* 0: the interface's */
    uint64_t rate;
    uint64_t min_rate;
    uint64_t max_rate;
    double loss; /* a fraction */
    bool loss_given;
    struct expectation expect;
    uint64_t outage;
    uint64_t rounds;
    bool watch;
    bool remove_sent;
    char *move_sent;
    bool bundle;
    bool gzip;
    char *code;
    char *matrix;
    uint64_t inp;
    uint64_t ttl;
    uint64_t source_port; /* 0: any */
    char *sign;
    uint64_t max_repair;

    /* receive */
    char *directory;
    bool once;
    char *name;
    bool silent;
    union endpoint source;
    char *pcap;
    char *repair_url;
    struct string_list trust;
    enum existing_policy existing;
    struct string_list exec;
    uint64_t keep_unfinished;
    uint64_t max_sessions;
    uint64_t max_objects;
    uint64_t max_fdt_size;
    uint64_t max_fdt_depth;
    uint64_t max_file_size;
    uint64_t max_path_length;
    uint64_t max_path_depth;
    uint64_t max_decompressed;
    uint64_t max_staging;
    uint64_t max_memory;

    /* keygen */
    enum key_kind key_kind;
    char *key_file;

    /* simulate */
    uint64_t k; /* 0: the code's own */
    uint64_t trials;
    uint64_t seed;
    char *method;
    char *strategy;
    uint64_t first; /* 0: all ESIs */
};

/* Whether files leave their place once they are delivered, in either way. */
static inline bool settings_removes_sent(const struct settings *settings)
{
    return settings->remove_sent || settings->move_sent;
}

enum settings_result {
    SETTINGS_READY,
    SETTINGS_ANSWERED, /* --help or --version was written to `out` */
    SETTINGS_INVALID,  /* `error` says where and why */
};

enum {
    SETTINGS_ERROR_SIZE = 1024,
    EXIT_USAGE = 2, /* the exit status for settings that cannot be used */
};

/* Reads the command line and the file that it names. It never exits and may be called again with
 * the same arguments, as a reload does. Whatever the result, settings_free() follows. */
enum settings_result settings_load(struct settings *settings, int argc, char *const argv[],
                                   FILE *out, char error[SETTINGS_ERROR_SIZE]);
void settings_free(struct settings *settings);

/* Writes the settings in their canonical spelling, as a configuration file. */
void settings_print(const struct settings *settings, FILE *out);

/* Prepares a reload: every setting that differs but cannot change in flight gets its running value
 * back in `fresh`, and is named in `refused`, which is empty if there is none. Returns false,
 * with the cause in `refused`, if that mix of old and new is not valid: `fresh` is then of no use.
 */
bool settings_keep_fixed(struct settings *fresh, const struct settings *running,
                         char refused[SETTINGS_ERROR_SIZE]);

#endif
