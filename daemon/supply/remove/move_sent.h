/*
 * Gives a batch of files their names in the directory of move-sent, durably: by a rename where that
 * works, and else by a copy. It waits for the disk.
 */
#ifndef DAEMON_SUPPLY_REMOVE_MOVE_SENT_H
#define DAEMON_SUPPLY_REMOVE_MOVE_SENT_H

#include "daemon/supply/remove/sent_file.h"

/* The files are open. Afterwards each has an error and is where it was, or is `moved`, or has a
 * `copy` and is for the caller to remove. */
void move_sent(const char *directory, struct sent_file *files, size_t count);

#endif
