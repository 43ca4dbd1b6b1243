/*
 * Takes the input as a configuration file, and as a command line with a word on each line. What
 * is accepted must print as a file that reads back the same.
 */
#include <stdlib.h>
#include <string.h>

#include "conf/load.h"

enum {
    MAX_WORDS = 64
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

struct attempt {
    struct settings settings;
    struct load load;
    char error[SETTINGS_ERROR_SIZE];
};

static void start(struct attempt *attempt, enum command command)
{
    *attempt = (struct attempt){.settings.command = command};
    attempt->load = (struct load){.settings = &attempt->settings, .error = attempt->error};
    settings_free(&attempt->settings);
}

/* Returns the printed settings, or NULL if they are refused. */
static char *finish(struct attempt *attempt, bool valid)
{
    char *printed = NULL;
    if (valid && load_defaults(&attempt->load) && load_check(&attempt->load)) {
        size_t size;
        FILE *out = open_memstream(&printed, &size);
        settings_print(&attempt->settings, out);
        fclose(out);
    } else if (!attempt->error[0]) {
        abort();
    }
    settings_free(&attempt->settings);
    return printed;
}

static char *read_file(enum command command, const char *bytes, size_t size)
{
    struct attempt attempt;
    start(&attempt, command);
    attempt.settings.config = strdup("fuzz.conf");
    return finish(&attempt, load_file_bytes(&attempt.load, bytes, size));
}

static char *read_words(enum command command, const char *bytes, size_t size)
{
    char *text = strndup(bytes, size);
    char *words[MAX_WORDS];
    int count = 0;
    for (char *rest = text; rest && count < MAX_WORDS;)
        words[count++] = strsep(&rest, "\n");

    struct attempt attempt;
    start(&attempt, command);
    enum settings_result result = load_arguments(&attempt.load, words, count);
    free(text);
    if (result == SETTINGS_ANSWERED)
        load_fail(&attempt.load, FROM_FLAG, "asks for help");
    return finish(&attempt, result == SETTINGS_READY);
}

static void read_back(enum command command, char *printed)
{
    if (printed && table_find(command, "config")) {
        char *again = read_file(command, printed, strlen(printed));
        if (!again || strcmp(again, printed) != 0)
            abort();
        free(again);
    }
    free(printed);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    for (enum command command = 0; table_commands[command].name; command++) {
        read_back(command, read_words(command, (const char *)data, size));
        if (table_find(command, "config"))
            read_back(command, read_file(command, (const char *)data, size));
    }
    return 0;
}
