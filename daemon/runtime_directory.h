/*
 * Where a process keeps what lasts no longer than the host is up. It is the first of these that the
 * process can write to and that, but for those named by systemd, no other user controls:
 *
 *     $RUNTIME_DIRECTORY         only for what goes with the process
 *     /run/freshet               for root
 *     $XDG_RUNTIME_DIR/freshet
 *     $STATE_DIRECTORY           only for what outlasts it
 *     /tmp/freshet-UID
 *     /tmp/freshet-UID-XXXXXX    since anyone may take that name first
 */
#ifndef DAEMON_RUNTIME_DIRECTORY_H
#define DAEMON_RUNTIME_DIRECTORY_H

#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

#define RUNTIME_SYSTEM_DIRECTORY "/run/freshet"
#define RUNTIME_SPARE_PREFIX "/tmp/freshet-" /* and the user's number */

enum runtime_use {
    RUNTIME_WITH_PROCESS,
    RUNTIME_PAST_PROCESS,
};

struct runtime_request {
    enum runtime_use use;
    bool create;
    size_t max_length; /* of the path; 0 for any */
};

/* Returns a descriptor and the path; or -1, with the errno and the path of the last that it tried.
 */
int runtime_directory_open(struct runtime_request request, char path[PATH_MAX]);

/* Opens a directory that is no link, and that only this user and root can write to; or -1. */
int runtime_directory_open_private(const char *path, uid_t user);

#endif
