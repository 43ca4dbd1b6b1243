/*
 * Puts entries under their names: in order, durably, each atomically, and all with the same syncs.
 * It is for the publishing thread. docs/storage.md has the steps, and the reasons for them.
 */
#ifndef DAEMON_STORE_PUBLISH_COMMIT_H
#define DAEMON_STORE_PUBLISH_COMMIT_H

#include "daemon/store/publish/handover.h"

/* Sets the result of each. Their names have been checked. `ledger` is -1 without `trust`. */
void commit_group(const struct tree *tree, int ledger, struct handover *handover,
                  enum existing_policy policy, struct publication *const *group, size_t count);

#endif
