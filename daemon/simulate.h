/* freshet simulate: measures how often a code and a decoder fail. */
#ifndef DAEMON_SIMULATE_H
#define DAEMON_SIMULATE_H

#include "conf/settings.h"

/* Prints the result to standard output, which the caller flushes. Returns the exit status. */
int simulate_main(const struct settings *settings);

#endif
