/* Keeps a receiver's history of sessions in its directory, for the next process. It follows the
 * directory's path. */
#ifndef DAEMON_HISTORY_FILE_H
#define DAEMON_HISTORY_FILE_H

#include <event2/event.h>

#include "conf/settings.h"
#include "proto/receive/history.h"

struct history_file;

/* Loads what is there. It borrows the history. NULL for want of memory. */
struct history_file *history_file_new(struct event_base *base, const struct settings *settings,
                                      struct history *history);

/* Has the history written soon if it has changed. It is cheap. */
void history_file_update(struct history_file *file);

/* Writes it a last time. */
void history_file_free(struct history_file *file);

#endif
