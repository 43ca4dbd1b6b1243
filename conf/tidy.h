/*
 * Rewrites a configuration file so that libconfig 1.5 reads what was meant. Left to itself it
 * wraps large integers, joins two strings that lack a comma, drops all that follows an open
 * comment or a stray quote, exits on some @include lines, and calls the rest a "syntax error".
 */
#ifndef CONF_TIDY_H
#define CONF_TIDY_H

#include "conf/text.h"

/* Writes `text` without comments and with every value as a string, each on the line where it was.
 * On failure, *line and `why` say what is wrong. */
bool tidy_config(const char *text, FILE *out, int *line, char why[REASON_SIZE]);

#endif
