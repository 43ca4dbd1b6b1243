/* Loads settings the way main() does, and keeps what the user would see. */
#ifndef TESTS_CONF_PROBE_H
#define TESTS_CONF_PROBE_H

#include "conf/table.h"
#include "tests/support/unit.h"

struct probe {
    enum settings_result result;
    struct settings settings;
    char error[SETTINGS_ERROR_SIZE];
    char *output; /* --help, or the settings as --check prints them */
};

/* `line` is the words after "freshet", with | between them. */
struct probe probe_line(const char *line);

/* Adds -c and a file that holds these bytes. Errors name it as my.conf. */
struct probe probe_bytes(const char *line, const void *bytes, size_t size);
struct probe probe_text(const char *line, const char *text);

void probe_free(struct probe *probe);

/* These fail the test unless the output, or the error, holds `part`. They free the probe. */
void probe_expect_output(struct probe probe, const char *part);
void probe_expect_error(struct probe probe, const char *part);

#define SEND "send|-a|239.255.1.1:3400|file"
#define RECEIVE "receive|-a|239.255.1.1:3400|directory"

#endif
