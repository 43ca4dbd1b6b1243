#include "conf/load.h"

#include <stdarg.h>
#include <string.h>

#include "conf/suggest.h"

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

const struct setting *load_find(struct load *load, const char *name, int origin)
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
