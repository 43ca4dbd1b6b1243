/*
 * Where entries go, and by which rules: the receive directory, with the staging directory and the
 * ledger in it, the `existing` policy and the hand-over. The directory is the one that its path
 * leads to now. If the entries go to standard output, it is a private folder that serves for
 * staging alone.
 *
 * destination_commit() and destination_keep_house() are for the publishing thread. The functions
 * that take a const destination are for any thread, and the others for the event loop.
 */
#ifndef DAEMON_STORE_PUBLISH_DESTINATION_H
#define DAEMON_STORE_PUBLISH_DESTINATION_H

#include <stdatomic.h>

#include "conf/settings.h"
#include "daemon/store/publish/publication.h"

struct destination;

/* As in rsync: what the size and the time say of the file that has an entry's name. */
struct quick_check {
    bool same_size; /* and both are regular files, so it may be in place */
    bool same_time;
    bool stays;   /* whatever it holds, as `existing` demands */
    bool differs; /* for certain */
    bool has_receipt;
    bool is_taken; /* with a receipt: it is absent, or must not be replaced */
    struct stat status;
    uint64_t ledger_serial;
};

/* Logs why it returns NULL. */
struct destination *destination_open(const struct settings *settings);
void destination_close(struct destination *destination);

/* Waits a while for an `exec` command that is running. */
void destination_stop(struct destination *destination);

/* Takes up `existing` and `exec`. */
void destination_reload(struct destination *destination, const struct settings *settings);

bool destination_is_output(const struct destination *destination);
bool destination_awaits_hook(const struct destination *destination);
uint64_t destination_waiting_hooks(const struct destination *destination);
uint64_t destination_failed_hooks(const struct destination *destination);
struct staging *destination_staging(const struct destination *destination);

/* False for a bundle, and for anything that goes to standard output. */
bool destination_takes_name(const struct destination *destination, const struct entry *entry);

/* Refuses a path or a link's target that is unsafe, or past a limit. */
struct result destination_check_name(const struct destination *destination,
                                     const struct entry *entry, const struct path_limits *limits);

/* Turns to the directory that the path leads to, unless a commit is going to. It is for any thread
 * but the event loop. `path` is the entry's, for the message. */
struct result destination_follow(struct destination *destination, const char *path);

/* Follows too, though it makes no receive directory, and tidies up. */
void destination_keep_house(struct destination *destination);

/* Applies the rules before the content has come. Unless it returns OK, the entry need not be
 * received. *check begins as zeros, and stays so for an entry that takes no name. */
struct result destination_quick_check(const struct destination *destination,
                                      const struct entry *entry, struct quick_check *check);

/* Opens the regular file that has the entry's name, to read; or returns -1. With `bypasses_cache`,
 * reads show what the disk has. It is for any thread. */
int destination_open_file(struct destination *destination, const struct entry *entry,
                          bool bypasses_cache, struct stat *status);

/* How many of the group a commit need not wait with, as in handover_sort_out(). */
size_t destination_sort_out(struct destination *destination, struct publication **group,
                            size_t count);

/* Commits entries (commit.h), and queues the hook for the files that are published. */
void destination_commit(struct destination *destination, struct publication *const *group,
                        size_t count);

#endif
