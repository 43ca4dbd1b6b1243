/* The rules for an entry whose name is taken, or has had a newer version. Any thread may call
 * these. */
#ifndef DAEMON_STORE_PUBLISH_EXISTING_H
#define DAEMON_STORE_PUBLISH_EXISTING_H

#include "conf/settings.h"
#include "daemon/store/publish/publication.h"

/* Tells what has the entry's name in its open directory; st_mode is 0 if nothing has. */
struct result existing_look_up(const struct entry *entry, int parent, struct stat *there);

/* Files and directories do not replace each other. */
struct result existing_check_type(const struct entry *entry, const struct stat *there);

/* Whether something is there that the policy neither replaces nor updates. */
bool existing_stays(enum existing_policy policy, const struct entry *entry,
                    const struct stat *there);

/* How an entry ends whose content is not in place: if what is there stays, and if its serial is
 * below the ledger's. */
struct result existing_keep(const struct entry *entry);
struct result existing_refuse_rollback(const struct entry *entry, uint64_t ledger_serial);

#endif
