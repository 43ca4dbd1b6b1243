/* Whether anyone has a file open for writing, or mapped for it. One thread at a time. */
#ifndef DAEMON_SUPPLY_SCAN_WRITERS_H
#define DAEMON_SUPPLY_SCAN_WRITERS_H

#include "daemon/supply/scan/local_file.h"

/* Where nothing can tell, a file that has been left alone so long is taken to have no writer. */
#define WRITERS_SILENCE (5 * SECOND)

enum lease {
    LEASE_HELD,        /* there is no writer, and one that comes waits until the file is closed */
    LEASE_REFUSED,     /* there is a writer */
    LEASE_UNAVAILABLE, /* it takes the file's owner or CAP_LEASE, and a file system that can */
};

/* Takes a read lease on a file that is open for reading. */
enum lease lease_take(int fd);

/* Whether a writer has come since. */
bool lease_is_broken(int fd);

/* Whether other hosts may write to the file system of this open file. No lease shows those. */
bool writers_may_be_remote(int fd);

/* The second best: the writers among the processes that /proc lets this one examine. It starts as
 * zeros, and keeps what it has read until it is cleared. */
struct visible_writers {
    bool known;
    struct deque inodes;
};

bool visible_writers_have(struct visible_writers *writers, const struct file_version *version);
void visible_writers_clear(struct visible_writers *writers);

#endif
