/*
 * Runs the user's command for each published file, one at a time, on a thread of its own. A lock
 * guards its state, so any thread may call it.
 */
#ifndef DAEMON_STORE_PUBLISH_HOOK_H
#define DAEMON_STORE_PUBLISH_HOOK_H

#include "conf/settings.h"

struct hook;

/* The directory is absolute, and outlives the hook. NULL for want of memory. */
struct hook *hook_new(const char *directory);

/* Copies the program and its arguments. With an empty list nothing is run. False for want of
 * memory, and the command then stays as it was. */
bool hook_set_command(struct hook *hook, const struct string_list *command);

/* Copies the path, which is relative to the directory; or logs that too many are waiting. From a
 * thread that has signals blocked, since the hook's own inherits that. */
void hook_queue(struct hook *hook, const char *path);

/* Whether the command is running, or has yet to run for some file. */
bool hook_is_busy(struct hook *hook);

/* For how many files the command was dropped, did not start, or did not exit with 0. */
uint64_t hook_failures(struct hook *hook);

/* Leaves a running command to itself, and names the files that were not seen to. */
void hook_free(struct hook *hook);

#endif
