/*
 * The directory of unfinished work, which several receivers may share, and the space that it takes.
 *
 * Every name in it begins with a key, and belongs to the receiver that has claimed that key. Claims
 * end with the process. Claims and sweeps are for one thread; any thread may use the rest.
 */
#ifndef DAEMON_STORE_STAGING_H
#define DAEMON_STORE_STAGING_H

#include <stdatomic.h>

#include "daemon/io.h"
#include "daemon/store/outcome.h"

#define STAGING_KEY_MASK (UINT64_MAX >> 2)
#define LOCK_NAME "lock"
#define DATA_SUFFIX "data"
#define JOURNAL_SUFFIX "journal"

enum {
    STAGED_NAME_SIZE = 40
};

/* A file of ours in the directory. The name is empty if there is none. */
struct staged {
    char name[STAGED_NAME_SIZE];
    uint64_t usage;
};

struct staging {
    int fd;
    int claims; /* the lock file, in which a claim is a lock on one byte */
    int probe;  /* the same, opened again, to see our own claims too */
    uint64_t own_key;
    _Atomic uint64_t temporaries;

    uint64_t limit;
    _Atomic uint64_t live;
    uint64_t abandoned;
    bool told_of_later_work;
};

/* Makes the directory inside `parent` if need be. Whatever the result, staging_close() follows. */
bool staging_open(struct staging *staging, int parent, uint64_t limit);
void staging_close(struct staging *staging);

/* Makes the directory again if somebody has removed it, as one may to free a full disk. */
void staging_revive(struct staging *staging, int parent);

/* False if the key is taken, even by this receiver. */
bool staging_claim(struct staging *staging, uint64_t key);
void staging_unclaim(struct staging *staging, uint64_t key);

/* Whether a file of this size could be staged beside the live work. */
enum outcome staging_admit(struct staging *staging, const char *path, uint64_t size);

/* The same for the file system alone. */
enum outcome staging_check_disk(const struct staging *staging, const char *path, uint64_t size);

struct staged staged_named(uint64_t key, const char *suffix);

/* These return a descriptor, or -1 with errno. A temporary file does not outlive this receiver. */
int staged_open(const struct staging *staging, const struct staged *staged, int flags);
int staged_create_temporary(struct staging *staging, struct staged *staged);

/* Notes how much the file takes now. It fails if that brings live work past the limit. */
enum outcome staged_account(struct staging *staging, struct staged *staged, const char *path,
                            uint64_t usage);

/* Gives up the file, which stays or has been moved. */
void staged_forget(struct staging *staging, struct staged *staged);
void staged_remove(struct staging *staging, struct staged *staged);

#endif
