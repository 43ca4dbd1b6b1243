/* freshet status: asks running instances for their reports, and prints them. */
#ifndef DAEMON_STATUS_QUERY_H
#define DAEMON_STATUS_QUERY_H

#include "conf/settings.h"

/* Returns the exit status: a failure if none answers, or if one that is running does not. */
int query_main(const struct settings *settings);

#endif
