/*
 * The command line, in the GNU manner. getopt_long() would keep global state, reorder argv, and
 * take abbreviations that stop working when an option is added.
 */
#include <string.h>

#include "conf/load.h"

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
    const struct setting *setting = load_find(arguments->load, name, FROM_FLAG);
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
