/*
 * Runs the user's command for each file in the queue, one at a time, on a thread of its own. Its
 * lock is never held over a system call that may block, so any thread may call it.
 *
 * While the command runs, its path is locked in the staging directory. The command inherits that
 * lock, which therefore outlasts a receiver that is killed.
 */
#ifndef DAEMON_STORE_PUBLISH_HOOK_H
#define DAEMON_STORE_PUBLISH_HOOK_H

#include "conf/settings.h"
#include "daemon/store/publish/publication.h"
#include "daemon/store/publish/queue.h"

/* How long a command that is running for a path keeps a later version, or a second run, waiting. */
#define HOOK_PATIENCE (60 * SECOND)

struct hook;

/* It borrows the receive directory and the rest. hook_set_directory() follows. NULL for want of
 * memory. */
struct hook *hook_new(int root, struct staging *staging, struct queue *queue);

/* Copies the absolute path of the receive directory, and that of the one before it if it still has
 * any. False for want of memory. */
bool hook_set_directory(struct hook *hook, const char *directory, const char *former);

/* Copies the program and its arguments. With an empty list nothing is run. False for want of memory
 * or of a thread, and the command then stays as it was. */
bool hook_set_command(struct hook *hook, const struct string_list *command);

/* No command starts for these paths before hook_release(), which also has it look at the queue. */
void hook_hold(struct hook *hook, struct publication *const *group, size_t count);
void hook_release(struct hook *hook);

/* Whether the command is running, or is going to run for some file. */
bool hook_is_busy(struct hook *hook);

/* For how many files the command did not exit with 0, or cannot be started for now. */
uint64_t hook_failures(struct hook *hook);

/* Lets a running command finish, and starts no other. One that takes too long is ended, and its
 * file stays in the queue. */
void hook_stop(struct hook *hook);
void hook_free(struct hook *hook);

#endif
