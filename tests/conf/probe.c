#include "tests/conf/probe.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    MAX_WORDS = 32,
    LINE_SIZE = 4096,
};

struct probe probe_line(const char *line)
{
    char words[LINE_SIZE];
    snprintf(words, sizeof words, "freshet%s%s", *line ? "|" : "", line);
    char *argv[MAX_WORDS];
    int argc = 0;
    for (char *rest = words; rest && argc < MAX_WORDS;)
        argv[argc++] = strsep(&rest, "|");

    struct probe probe;
    size_t size;
    FILE *out = open_memstream(&probe.output, &size);
    probe.result = settings_load(&probe.settings, argc, argv, out, probe.error);
    if (probe.result == SETTINGS_READY)
        settings_print(&probe.settings, out);
    fclose(out);
    return probe;
}

struct probe probe_bytes(const char *line, const void *bytes, size_t size)
{
    char directory[] = "/tmp/freshet-conf-XXXXXX";
    ck_assert_ptr_nonnull(mkdtemp(directory));
    ck_assert_int_eq(chdir(directory), 0);
    FILE *file = fopen("my.conf", "we");
    ck_assert_uint_eq(fwrite(bytes, 1, size, file), size);
    fclose(file);

    char whole[LINE_SIZE];
    snprintf(whole, sizeof whole, "%s|-c|my.conf", line);
    struct probe probe = probe_line(whole);
    unlink("my.conf");
    rmdir(directory);
    return probe;
}

struct probe probe_text(const char *line, const char *text)
{
    return probe_bytes(line, text, strlen(text));
}

void probe_free(struct probe *probe)
{
    settings_free(&probe->settings);
    free(probe->output);
}

void probe_expect_output(struct probe probe, const char *part)
{
    ck_assert_msg(probe.result != SETTINGS_INVALID, "wanted %s, got: %s", part, probe.error);
    ck_assert_msg(strstr(probe.output, part), "wanted %s, got:\n%.2000s", part, probe.output);
    probe_free(&probe);
}

void probe_expect_error(struct probe probe, const char *part)
{
    ck_assert_msg(probe.result == SETTINGS_INVALID, "wanted the error %s, got none", part);
    ck_assert_msg(strstr(probe.error, part), "wanted the error %s, got: %s", part, probe.error);
    probe_free(&probe);
}
