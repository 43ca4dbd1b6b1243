/*
 * The greatest serial that each path has had, so that no replay rolls a file back. It is a table
 * (path_table.h), and so just a descriptor.
 *
 * Any thread may look up. Raising needs the lock, which shuts out other receivers too. The
 * functions return false with errno on failure.
 */
#ifndef DAEMON_STORE_PUBLISH_LEDGER_H
#define DAEMON_STORE_PUBLISH_LEDGER_H

#include "daemon/store/staging/staging.h"

#define LEDGER_NAME "ledger"

/* Makes it if need be, and returns a descriptor for the caller to close, or -1. errno is EPROTO if
 * the file is not a ledger of this version. `root` is the receive directory. */
int ledger_open(struct staging *staging, int root);

bool ledger_lock(int ledger);
void ledger_unlock(int ledger);

/* *serial is 0 for a path that it does not know. */
bool ledger_get(int ledger, const char *path, uint64_t *serial);

/* Records the serial if it is greater than *before. The caller syncs. */
bool ledger_raise(int ledger, const char *path, uint64_t serial, uint64_t *before);
bool ledger_sync(int ledger);

/* Takes a raise back, under the same lock. */
bool ledger_lower(int ledger, const char *path, uint64_t serial);

/* Takes in the serials of another ledger. It locks and syncs by itself. */
bool ledger_merge(int ledger, int from);

#endif
