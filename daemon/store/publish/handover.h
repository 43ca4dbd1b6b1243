/*
 * Hands each file over once. It keeps the receipts, the queue and the `exec` hook in step with the
 * renames of a commit, whenever the receiver dies. docs/storage.md has the rules.
 *
 * The calls of a commit, handover_keep_house() and handover_move() are for one thread at a time.
 * handover_has_receipt() is for any, and the rest for the event loop.
 */
#ifndef DAEMON_STORE_PUBLISH_HANDOVER_H
#define DAEMON_STORE_PUBLISH_HANDOVER_H

#include "conf/settings.h"
#include "daemon/store/publish/tree.h"

struct handover;

/* Settles what dead receivers have left, and takes up this one's queue. It borrows the tree, whose
 * absolute path is `directory`. Logs why it returns NULL. */
struct handover *handover_open(const struct tree *tree, const char *directory,
                               const struct settings *settings);

/* Waits a while for a command that is running (hook_stop()). Commits may still follow. */
void handover_stop(struct handover *handover);
void handover_close(struct handover *handover);

/* Takes up `exec`. False for want of memory. */
bool handover_reload(struct handover *handover, const struct settings *settings);

bool handover_is_busy(const struct handover *handover);
uint64_t handover_queue_length(const struct handover *handover);
uint64_t handover_failures(const struct handover *handover);

/* Whether this version of the entry has been delivered. */
bool handover_has_receipt(const struct handover *handover, const struct entry *entry);

/* Before a commit, on its thread. Moves to the end of the group what would wait for a running
 * command, and what may not overtake that. Both parts keep their order. Returns the first's size.
 */
size_t handover_sort_out(struct handover *handover, struct publication **group, size_t count);

void handover_keep_house(struct handover *handover);

/* The tree has another staging directory, and with `former` also another root. That is the former
 * root's path if it still has one, and else empty. */
void handover_move(struct handover *handover, const char *directory, const char *former);

/* A commit, in the order of its steps. Those between the first and the last need spelling_lock().
 */

/* Waits until no command is running for any of the paths, and lets none start. False if a stop has
 * ended the wait. handover_end() follows in any case. */
bool handover_begin(struct handover *handover, struct publication *const *group, size_t count);

/* Before the renames, once the content is durable. It adds what must be synced after them to the
 * set. False with errno, and nothing may then be renamed. */
bool handover_intend(struct handover *handover, struct sync_set *syncs);

/* Whether the command is to run for a file that is in place. */
bool handover_runs_again(const struct handover *handover, const struct publication *publication);

/* Once the names are durable, or the results say that they are not. Only if it returns true may a
 * name be taken back. */
bool handover_settle(struct handover *handover);

void handover_end(struct handover *handover);

#endif
