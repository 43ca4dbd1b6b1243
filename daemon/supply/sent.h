/* What becomes of a file that was delivered: remove-sent and move-sent. Directories stay. */
#ifndef DAEMON_SUPPLY_SENT_H
#define DAEMON_SUPPLY_SENT_H

#include "daemon/supply/source.h"

/* Moves the source's file, or a bundle's files, to their names under the directory; without one,
 * removes them. A file that has changed since is left alone. Logs why it returns false. */
bool sent_put_away(const struct source *source, const char *directory);

#endif
