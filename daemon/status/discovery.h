/*
 * Finds the status sockets of running instances: in the directories where they belong
 * (runtime_directory.h), and through /proc for those with another environment or other mounts.
 *
 * Root is given every user's. Another user is given their own, and those that root has opened to
 * them below /run/freshet. A socket that someone else could have put in place is passed over.
 */
#ifndef DAEMON_STATUS_DISCOVERY_H
#define DAEMON_STATUS_DISCOVERY_H

#include <stdbool.h>
#include <sys/types.h>

struct discovery_visitor {
    void *context;

    /* The callee closes the connection. It is -1 if the instance accepts none. */
    void (*found)(void *context, int connection, const char *path, uid_t user);

    /* A sender or receiver that this user may ask, but that has no socket within reach. */
    void (*unreachable)(void *context, pid_t pid);
};

/* Visits each instance of this name once, or all with NULL. Returns whether other users seem to
 * have instances that this one may not ask. */
bool discovery_run(const char *name, const struct discovery_visitor *visitor);

#endif
