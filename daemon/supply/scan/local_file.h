/*
 * One version of a file, directory or link on this host, as a scan found it. Only its evidence
 * and `is_dropped` change once the scan has given it out, so any thread may read the rest.
 *
 * Throughout the supply, a "file error" is 0, an errno value, or one of those below.
 */
#ifndef DAEMON_SUPPLY_SCAN_LOCAL_FILE_H
#define DAEMON_SUPPLY_SCAN_LOCAL_FILE_H

#include <stdatomic.h>
#include <sys/stat.h>

#include "proto/deque.h"
#include "proto/entry.h"

enum {
    FILE_WAS_CHANGED = -1,
    FILE_WAS_REMOVED = -2,
    FILE_IS_UNSUPPORTED = -3, /* of a kind that is never sent */
    FILE_WAS_BLOCKED = -4,    /* its packets did not leave this host */
    FILE_HAS_WRITER = -5,
    FILE_NAME_FOLDS = -6,        /* into another, in the directory of move-sent */
    FILE_MOVES_ONTO_SOURCE = -7, /* that directory leads back to the files that are sent */
    FILE_IS_EXCLUDED = -8,
    FILE_HAS_GONE = -9,        /* from a watched path, since it was found there */
    FILE_WAS_DEFERRED = -10,   /* the sender had no room to keep it for a receiver that is away */
    FILE_WAS_NOT_STORED = -11, /* by a receiver, which may do better later */
    FILE_WAS_WITHDRAWN = -12,  /* since it seemed to have changed or gone */
};

/* What an errno value from a call on a file means. */
int file_error(int error);

/* What tells the versions of a file apart. */
struct file_version {
    uint64_t device;
    uint64_t inode;
    uint64_t size;
    uint64_t links; /* 0 if the file was never seen */
    struct timespec modified;
    struct timespec changed;
};

struct file_version file_version_of(const struct stat *status);
bool file_version_same_inode(const struct file_version *a, const struct file_version *b);
bool file_version_equal(const struct file_version *a, const struct file_version *b);

/* For the entry's `version`, and so never 0. It outlasts a reboot, as the device and inode numbers
 * need not. Receivers store it: a release that computed another would deliver every file again. */
uint64_t file_version_number(const struct file_version *version);

/* For the entry's `tag`, which no other content may have. `rewrite` is as in struct local_file. */
uint64_t file_version_tag(const struct file_version *version, uint64_t rewrite);

/* Where something is on disk, and what receivers call it. The strings are borrowed. */
struct named_path {
    const char *path;
    const char *name;
    bool follow; /* the user named it, so a symbolic link stands for its target */
};

/* Returns 0 or an errno value. */
int named_path_stat(struct named_path at, struct stat *status);

/* The magic number of statfs(2) for an open file, or 0. */
uint32_t file_system_of(int fd);

/* What the packer has learnt by reading a file, for telling later whether it is still the same. */
struct file_evidence {
    bool has_digest;
    uint8_t sha256[SHA256_SIZE];
    bool times_suffice; /* any write since the first read has moved the change time */
    bool had_writer;    /* then, so that what was sent need not be what was hashed */
};

struct local_file {
    struct named_path at; /* into its own memory */
    struct file_version version;
    struct entry entry;     /* all that a scan can tell: no digest, no serial and no TOI */
    int error;              /* a file error: why it cannot be sent */
    unsigned retries;       /* the earlier versions that changed while they were sent */
    uint64_t rewrite;       /* if not 0, tells it from an earlier version that has the same times */
    bool links_move;        /* its other hard links may be removed or moved while it is sent */
    uint64_t turn;          /* under watch, its place in the order */
    atomic_bool is_dropped; /* it no longer has its name, and is not worth packing */
    struct file_evidence evidence;
    char path[];
};

/* What is never sent draws a warning, and has the error FILE_IS_UNSUPPORTED. */
struct local_file *local_file_from_status(struct named_path at, const struct stat *status);
struct local_file *local_file_from_error(struct named_path at, int error);

/* Either of those, for what is there at present. */
struct local_file *local_file_at(struct named_path at, unsigned retries);

struct local_file *local_file_copy(const struct local_file *file);

/* One with this error, and only as much of the file as it takes to ask for it again. */
struct local_file *local_file_stub(const struct local_file *file, int error);

/* Opens a regular file for reading. Returns a file error, and then leaves -1. It waits while a file
 * server gives up its lease, or returns ECANCELED once *stopping is set. That may be NULL. */
int local_file_open(const struct local_file *file, const atomic_bool *stopping, int *fd);

/* As far as the times can tell. */
bool local_file_is_unchanged(const struct local_file *file, const struct stat *status);

/* Its type suits deque_clear(). */
void local_file_free(void *file);

#endif
