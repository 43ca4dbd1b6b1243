#include "conf/settings.h"

#include <string.h>

#include "conf/load.h"
#include "conf/text.h"
#include "conf/value.h"

/* --help, written from the table. The bash completion reads it. */

enum {
    MARGIN = 33,
    WIDTH = 80,
};

static void print_commands(FILE *out)
{
    fputs("Usage: freshet COMMAND ...\n"
          "Deliver files to any number of receivers over UDP multicast.\n\n",
          out);
    for (const struct command_row *row = table_commands; row->name; row++)
        fprintf(out, "  freshet %s %s\n      %s.\n", row->name, row->arguments, row->summary);
    fputs("\nfreshet COMMAND --help lists the options, and freshet --version gives the version.\n"
          "The manual pages are freshet(1) and freshet.conf(5).\n",
          out);
}

static void print_wrapped(const char *text, FILE *out)
{
    for (int column = MARGIN; *text; text += strspn(text, " ")) {
        int size = (int)strcspn(text, " ");
        if (column + 1 + size > WIDTH)
            column = fprintf(out, "\n%*s", MARGIN, "") - 1;
        column += fprintf(out, " %.*s", size, text);
        text += size;
    }
    fputc('\n', out);
}

static void print_option(const struct setting *setting, FILE *out)
{
    char flags[SPELLING_SIZE] = "     ";
    if (setting->letter)
        snprintf(flags, sizeof flags, "  -%c,", setting->letter);
    text_append(flags, sizeof flags, " --%s %s", setting->name,
                setting->argument ? setting->argument : "");
    fprintf(out, "%-*s", MARGIN, flags);

    char choices[REASON_SIZE] = "";
    value_list_choices(setting, choices, sizeof choices);
    char text[2 * REASON_SIZE];
    snprintf(text, sizeof text, "%s%s%s", setting->help, *choices ? ": one of " : "", choices);
    if (setting->initial)
        text_append(text, sizeof text, " (default %s)", setting->initial);
    print_wrapped(text, out);
}

static void print_options(enum command command, FILE *out)
{
    const struct command_row *row = &table_commands[command];
    fprintf(out, "Usage: freshet %s %s\n%s.\n\n", row->name, row->arguments, row->summary);
    for (const struct setting *setting = NULL; (setting = table_next(command, setting));)
        if (!setting->no_flag)
            print_option(setting, out);
    fprintf(out, "%-*s show this help\n", MARGIN, "  -h, --help");
    if (table_find(command, "config"))
        fputs("\nEach option is also a key of the configuration file: see freshet.conf(5).\n", out);
}

/* Loading */

static bool choose_command(struct load *load, const char *name)
{
    struct suggestion suggestion = {.typed = name};
    for (enum command command = 0; table_commands[command].name; command++) {
        if (strcmp(name, table_commands[command].name) == 0) {
            load->settings->command = command;
            return true;
        }
        suggestion_offer(&suggestion, table_commands[command].name);
    }
    suggestion_offer(&suggestion, "--help");
    suggestion_offer(&suggestion, "--version");
    if (suggestion.best)
        return load_fail(load, FROM_FLAG, "unknown command %s; did you mean \"%s\"?",
                         text_quoted(name).text, suggestion.best);
    return load_fail(load, FROM_FLAG, "%s %s; see freshet --help",
                     name[0] == '-' ? "a command must come before" : "unknown command",
                     text_quoted(name).text);
}

static enum settings_result answer_help(struct load *load, const char *topic, FILE *out)
{
    if (!topic)
        print_commands(out);
    else if (choose_command(load, topic))
        print_options(load->settings->command, out);
    else
        return SETTINGS_INVALID;
    return SETTINGS_ANSWERED;
}

static enum settings_result load_command(struct load *load, char *const *words, int count,
                                         FILE *out)
{
    if (!choose_command(load, words[0]))
        return SETTINGS_INVALID;
    settings_free(load->settings); /* marks each of the command's settings as not given */

    enum settings_result result = load_arguments(load, words + 1, count - 1);
    if (result == SETTINGS_ANSWERED)
        print_options(load->settings->command, out);
    if (result != SETTINGS_READY)
        return result;
    bool valid =
        (!load->settings->config || load_file(load)) && load_defaults(load) && load_check(load);
    return valid ? SETTINGS_READY : SETTINGS_INVALID;
}

enum settings_result settings_load(struct settings *settings, int argc, char *const argv[],
                                   FILE *out, char error[SETTINGS_ERROR_SIZE])
{
    *settings = (struct settings){0};
    error[0] = '\0';
    struct load load = {.settings = settings, .error = error};
    if (argc < 2) {
        load_fail(&load, FROM_FLAG, "no command, such as send or receive; see freshet --help");
        return SETTINGS_INVALID;
    }
    const char *first = argv[1];
    if (strcmp(first, "--version") == 0 || strcmp(first, "-V") == 0) {
        fputs("freshet " FRESHET_VERSION "\n", out);
        return SETTINGS_ANSWERED;
    }
    if (strcmp(first, "--help") == 0 || strcmp(first, "-h") == 0 || strcmp(first, "help") == 0)
        return answer_help(&load, argc > 2 ? argv[2] : NULL, out);
    return load_command(&load, argv + 1, argc - 1, out);
}

void settings_free(struct settings *settings)
{
    for (const struct setting *row = NULL; (row = table_next(settings->command, row));)
        value_clear(row, settings);
}

/* Printing and comparing */

static void print_setting(const struct setting *setting, const struct settings *settings, FILE *out)
{
    char buffer[SPELLING_SIZE];
    if (!value_spell(setting, settings, 0, buffer))
        return;
    bool several = value_spell(setting, settings, 1, buffer) != NULL;
    fprintf(out, "%s = %s", setting->name, several ? "[" : "");
    const char *item;
    for (size_t i = 0; (item = value_spell(setting, settings, i, buffer)); i++) {
        fputs(i > 0 ? ", " : "", out);
        if (setting->type->unquoted)
            fputs(item, out);
        else
            text_print_quoted(item, out);
    }
    fputs(several ? "];\n" : ";\n", out);
}

/* Where a default means something else than the same value given, it is left out. */
void settings_print(const struct settings *settings, FILE *out)
{
    for (const struct setting *row = NULL; (row = table_next(settings->command, row));)
        if (!row->unprinted &&
            (!row->given_offset || *((const bool *)settings + row->given_offset)))
            print_setting(row, settings, out);
}

static bool same_value(const struct setting *setting, const struct settings *a,
                       const struct settings *b)
{
    for (size_t i = 0;; i++) {
        char a_buffer[SPELLING_SIZE];
        char b_buffer[SPELLING_SIZE];
        const char *a_item = value_spell(setting, a, i, a_buffer);
        const char *b_item = value_spell(setting, b, i, b_buffer);
        if (!a_item || !b_item)
            return a_item == b_item;
        if (strcmp(a_item, b_item) != 0)
            return false;
    }
}

static bool copy_value(struct load *load, const struct setting *setting,
                       const struct settings *from)
{
    value_clear(setting, load->settings);
    char buffer[SPELLING_SIZE];
    const char *item;
    for (size_t i = 0; (item = value_spell(setting, from, i, buffer)); i++)
        if (!load_item(load, load->settings, setting, item, FROM_NOWHERE))
            return false;
    return true;
}

bool settings_keep_fixed(struct settings *fresh, const struct settings *running,
                         char refused[SETTINGS_ERROR_SIZE])
{
    struct load load = {.settings = fresh, .error = refused};
    refused[0] = '\0';
    for (const struct setting *row = NULL; (row = table_next(fresh->command, row));) {
        if (row->live)
            continue;
        if (row->given_offset)
            *((bool *)fresh + row->given_offset) = *((const bool *)running + row->given_offset);
        if (same_value(row, fresh, running))
            continue;
        text_append(refused, SETTINGS_ERROR_SIZE, "%s%s", *refused ? ", " : "", row->name);
        if (!copy_value(&load, row, running))
            return false;
    }
    return load_default_loss(&load) && load_check(&load);
}
