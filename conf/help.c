#include "conf/help.h"

#include <string.h>

#include "conf/value.h"

enum {
    MARGIN = 33,
    WIDTH = 80,
};

void help_print_commands(FILE *out)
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

void help_print_options(enum command command, FILE *out)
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
