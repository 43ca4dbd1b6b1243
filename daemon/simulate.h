/* freshet simulate: measures how often a code and a decoder fail. */
#ifndef DAEMON_SIMULATE_H
#define DAEMON_SIMULATE_H

#include "conf/settings.h"

/* Prints the result to standard output. Returns the exit status: 2 for impossible parameters. */
int simulate_main(const struct settings *settings);

#endif
