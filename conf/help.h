/* --help, written from the table. The bash completion reads it. */
#ifndef CONF_HELP_H
#define CONF_HELP_H

#include "conf/settings.h"

void help_print_commands(FILE *out);
void help_print_options(enum command command, FILE *out);

#endif
