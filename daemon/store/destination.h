/* Where entries go and by which rules: the receive directory, with all that is kept in it. */
#ifndef DAEMON_STORE_DESTINATION_H
#define DAEMON_STORE_DESTINATION_H

#include "daemon/store/hook.h"
#include "daemon/store/staging.h"
#include "daemon/store/tree.h"

struct destination {
    bool is_output; /* standard output; the tree is then a private folder, for staging alone */
    struct tree tree;
    struct staging staging;
    int ledger; /* or -1 */
    _Atomic enum existing_policy existing;
    struct hook *hook;
};

/* Logs why it fails. Whatever the result, destination_close() follows. */
bool destination_open(struct destination *destination, const struct settings *settings);

/* Begins a new ledger if somebody has removed ours. False with errno on failure. */
bool destination_revive_ledger(struct destination *destination);

/* False if the hook ever failed to start. */
bool destination_close(struct destination *destination);

#endif
