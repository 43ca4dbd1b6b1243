/* freshet keygen. It never overwrites a file, and leaves none behind if it fails. */
#ifndef DAEMON_KEYGEN_H
#define DAEMON_KEYGEN_H

#include "conf/settings.h"

/* Returns the exit status. */
int keygen_main(const struct settings *settings);

#endif
