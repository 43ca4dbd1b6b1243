#include "conf/load.h"

#include <errno.h>
#include <libconfig.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "conf/text.h"
#include "conf/tidy.h"

bool load_fail(struct load *load, int origin, const char *format, ...)
{
    load->error[0] = '\0';
    if (origin > 0)
        snprintf(load->error, SETTINGS_ERROR_SIZE / 2, "%s:%d: ", load->settings->config, origin);
    else if (origin == FROM_FILE)
        snprintf(load->error, SETTINGS_ERROR_SIZE / 2, "%s: ", load->settings->config);

    size_t used = strlen(load->error);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(load->error + used, SETTINGS_ERROR_SIZE - used, format, arguments);
    va_end(arguments);
    return false;
}

static bool usable(const struct setting *setting, int origin)
{
    return setting && !(origin == FROM_FLAG && setting->no_flag);
}

static const char *other_command(const char *name, int origin)
{
    for (enum command command = 0; table_commands[command].name; command++)
        if (usable(table_find(command, name), origin))
            return table_commands[command].name;
    return NULL;
}

static const char *nearest_name(enum command command, const char *name, int origin)
{
    struct suggestion suggestion = {.typed = name};
    for (const struct setting *row = NULL; (row = table_next(command, row));)
        if (usable(row, origin))
            suggestion_offer(&suggestion, row->name);
    if (origin == FROM_FLAG)
        suggestion_offer(&suggestion, "help");
    return suggestion.best;
}

/* Finds the row of a flag or key, or fails with the name that was probably meant. */
static const struct setting *find_setting(struct load *load, const char *name, int origin)
{
    enum command command = load->settings->command;
    const struct setting *setting = table_find(command, name);
    if (usable(setting, origin))
        return setting;

    const char *noun = origin == FROM_FLAG ? "option" : "setting";
    const char *dashes = origin == FROM_FLAG ? "--" : "";
    const char *ours = table_commands[command].name;
    const char *theirs = other_command(name, origin);
    const char *nearest = nearest_name(command, name, origin);
    char typed[QUOTED_SIZE];
    snprintf(typed, sizeof typed, "%s%s", dashes, name);
    if (theirs && !setting)
        load_fail(load, origin, "the %s \"%s\" is for %s, not for %s", noun, typed, theirs, ours);
    else if (nearest && !setting)
        load_fail(load, origin, "unknown %s %s; did you mean \"%s%s\"?", noun,
                  text_quoted(typed).text, dashes, nearest);
    else
        load_fail(load, origin, "unknown %s %s; see freshet %s --help", noun,
                  text_quoted(typed).text, ours);
    return NULL;
}

bool load_item(struct load *load, struct settings *settings, const struct setting *setting,
               const char *text, int origin)
{
    char why[REASON_SIZE];
    if (value_parse(setting, settings, text, why))
        return true;
    return load_fail(load, origin, "%s%s %s %s",
                     origin == FROM_FLAG && !setting->no_flag ? "--" : "", setting->name,
                     text_quoted(text).text, why);
}

/*
 * The command line, in the GNU manner. getopt_long() would keep global state, reorder argv, and
 * take abbreviations that stop working when an option is added.
 */

struct arguments {
    struct load *load;
    char *const *next;
    char *const *end;
    const struct setting *positional; /* the last one that was set */
    bool help;
};

static bool assign(struct load *load, const struct setting *setting, const char *text)
{
    load->origins[table_index(setting)] = FROM_FLAG;
    return load_item(load, load->settings, setting, text, FROM_FLAG);
}

static bool read_value(struct arguments *arguments, const struct setting *setting,
                       const char *attached)
{
    if (attached || !setting->argument)
        return assign(arguments->load, setting, attached ? attached : "true");
    if (arguments->next == arguments->end)
        return load_fail(arguments->load, FROM_FLAG, "--%s needs a value: %s", setting->name,
                         setting->argument);
    return assign(arguments->load, setting, *arguments->next++);
}

static bool read_long(struct arguments *arguments, const char *text)
{
    char name[QUOTED_SIZE];
    size_t size = strcspn(text, "=");
    snprintf(name, sizeof name, "%.*s", (int)size, text);
    if (strcmp(name, "help") == 0) {
        arguments->help = true;
        return true;
    }
    const struct setting *setting = find_setting(arguments->load, name, FROM_FLAG);
    return setting && read_value(arguments, setting, text[size] ? text + size + 1 : NULL);
}

static const struct setting *find_letter(enum command command, char letter)
{
    const struct setting *row = NULL;
    while ((row = table_next(command, row)))
        if (row->letter == letter)
            break;
    return row;
}

static bool read_letters(struct arguments *arguments, const char *word)
{
    struct load *load = arguments->load;
    enum command command = load->settings->command;
    if (strlen(word) > 2 && table_find(command, word + 1))
        return load_fail(load, FROM_FLAG, "unknown option \"%s\"; did you mean \"-%s\"?", word,
                         word);

    for (const char *letter = word + 1; *letter; letter++) {
        const struct setting *setting = find_letter(command, *letter);
        if (*letter == 'h')
            arguments->help = true;
        else if (!setting)
            return load_fail(load, FROM_FLAG, "unknown option %s; see freshet %s --help",
                             text_quoted(word).text, table_commands[command].name);
        else if (setting->argument)
            return read_value(arguments, setting, letter[1] ? letter + 1 : NULL);
        else if (!read_value(arguments, setting, NULL))
            return false;
    }
    return true;
}

static bool read_positional(struct arguments *arguments, const char *word)
{
    enum command command = arguments->load->settings->command;
    const struct setting *row = arguments->positional;
    if (!row || !row->type->list) {
        do
            row = table_next(command, row);
        while (row && !row->positional);
    }
    if (!row)
        return load_fail(arguments->load, FROM_FLAG, "%s is one argument too many: freshet %s %s",
                         text_quoted(word).text, table_commands[command].name,
                         table_commands[command].arguments);
    arguments->positional = row;
    return assign(arguments->load, row, word);
}

enum settings_result load_arguments(struct load *load, char *const *words, int count)
{
    struct arguments arguments = {.load = load, .next = words, .end = words + count};
    bool flags_ended = false;
    bool valid = true;
    while (valid && !arguments.help && arguments.next < arguments.end) {
        const char *word = *arguments.next++;
        if (flags_ended || word[0] != '-' || !word[1])
            valid = read_positional(&arguments, word);
        else if (word[1] != '-')
            valid = read_letters(&arguments, word);
        else if (word[2])
            valid = read_long(&arguments, word + 2);
        else
            flags_ended = true;
    }
    if (!valid)
        return SETTINGS_INVALID;
    return arguments.help ? SETTINGS_ANSWERED : SETTINGS_READY;
}

/* The configuration file: its bytes become text, then tidy libconfig, then settings. */

enum {
    MAX_FILE = 1 << 20
};

static bool read_items(struct load *load, struct settings *settings, const struct setting *setting,
                       const config_setting_t *entry, int line)
{
    if (!config_setting_is_aggregate(entry))
        return load_item(load, settings, setting, config_setting_get_string(entry), line);

    int count = config_setting_length(entry);
    if (count != 1 && !setting->type->list)
        return load_fail(load, line, "%s takes one value, not a list", setting->name);
    for (int i = 0; i < count; i++)
        if (!load_item(load, settings, setting, config_setting_get_string_elem(entry, i), line))
            return false;
    return true;
}

static bool read_entry(struct load *load, const config_setting_t *entry)
{
    int line = (int)config_setting_source_line(entry);
    const struct setting *setting = find_setting(load, config_setting_name(entry), line);
    if (!setting)
        return false;
    if (setting->offset == offsetof(struct settings, config))
        return load_fail(load, line, "one file cannot name another; keep the settings in one");

    int *origin = &load->origins[table_index(setting)];
    if (*origin != FROM_FLAG) {
        *origin = line;
        return read_items(load, load->settings, setting, entry, line);
    }
    /* The flag wins, but a fault in the file must not lie in wait for the day it is left out. */
    struct settings overridden = {0};
    bool valid = read_items(load, &overridden, setting, entry, line);
    value_clear(setting, &overridden);
    return valid;
}

static bool read_tidy_text(struct load *load, const char *text)
{
    config_t config;
    config_init(&config);
    bool valid = config_read_string(&config, text) ||
                 load_fail(load, config_error_line(&config), "%s", config_error_text(&config));
    const config_setting_t *root = config_root_setting(&config);
    for (int i = 0; valid && i < config_setting_length(root); i++)
        valid = read_entry(load, config_setting_get_elem(root, i));
    config_destroy(&config);
    return valid;
}

static bool read_text(struct load *load, const char *text)
{
    char *tidy = NULL;
    size_t size;
    FILE *out = open_memstream(&tidy, &size);
    if (!out)
        return load_fail(load, FROM_FILE, "out of memory");

    int line;
    char why[REASON_SIZE];
    bool valid = tidy_config(text, out, &line, why) || load_fail(load, line, "%s", why);
    bool lost = ferror(out);
    if (fclose(out) != 0 || lost)
        valid = load_fail(load, FROM_FILE, "out of memory");
    valid = valid && read_tidy_text(load, tidy);
    free(tidy);
    return valid;
}

bool load_file_bytes(struct load *load, const char *bytes, size_t size)
{
    if (size > MAX_FILE)
        return load_fail(load, FROM_FILE, "is over 1 MiB, too large for a configuration file");
    char why[REASON_SIZE];
    char *text = text_decode(bytes, size, why);
    bool valid = text ? read_text(load, text) : load_fail(load, FROM_FILE, "%s", why);
    free(text);
    return valid;
}

bool load_file(struct load *load)
{
    FILE *file = fopen(load->settings->config, "re");
    if (!file)
        return load_fail(load, FROM_FILE, "%s", strerror(errno));
    char *bytes = malloc(MAX_FILE + 1);
    size_t size = bytes ? fread(bytes, 1, MAX_FILE + 1, file) : 0;
    bool valid = bytes && !ferror(file) ? load_file_bytes(load, bytes, size)
                                        : load_fail(load, FROM_FILE, "%s", strerror(errno));
    free(bytes);
    fclose(file);
    return valid;
}
