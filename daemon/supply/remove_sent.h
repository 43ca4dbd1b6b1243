/* What becomes of a file that was delivered: remove-sent and move-sent. It waits for the disk. */
#ifndef DAEMON_SUPPLY_REMOVE_SENT_H
#define DAEMON_SUPPLY_REMOVE_SENT_H

#include "daemon/supply/scan/local_file.h"

/* Moves the file to its name under the directory; without one, removes it. A directory stays, and
 * so does a file that has changed since. Returns a file error, which it has logged. */
int remove_sent(const struct local_file *file, const char *directory);

#endif
