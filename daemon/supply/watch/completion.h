/*
 * Whether a watched file is complete. A lease tells for certain, where the kernel grants one and
 * all writers are on this host. Elsewhere the events tell, or else only silence.
 */
#ifndef DAEMON_SUPPLY_WATCH_COMPLETION_H
#define DAEMON_SUPPLY_WATCH_COMPLETION_H

#include "daemon/supply/scan/writers.h"

/* What events have told of a file's writers. */
enum writing {
    WRITING_UNKNOWN,
    WRITING_CREATED,  /* and not opened: it is a link, as an SFTP server makes to rename a file */
    WRITING_OPENED,   /* after it was created, by its writer or by a reader of such a link */
    WRITING_MODIFIED, /* by a write, or by setting its time */
    WRITING_UNCLOSED,
    WRITING_FINISHED, /* closed after writing, or moved in */
};

/* For one file. It starts as zeros, and is completion.c's to write. */
struct completion {
    uint64_t seen; /* when this version was first seen */
    uint64_t due;  /* a check is of use only once the events up to then have been read */
    enum writing writing;
    uint16_t tries;
};

/* What all checks share. Start it with `bundles`, and zeros. */
struct completion_checker {
    bool bundles;
    struct visible_writers writers;
    uint64_t writers_read;
    uint64_t device; /* of the last file, which had these: */
    bool is_remote;
};

void completion_checker_clear(struct completion_checker *checker);

/* The mask is inotify's. */
void completion_take_event(struct completion *completion, uint32_t mask);

/* Events were lost, or those so far are used up. */
void completion_forget_events(struct completion *completion);

/* Something else has shown that it has a writer. */
void completion_suspect_writer(struct completion *completion);

/* There is a new version. */
void completion_restart(struct completion *completion);

/* Whether events show a writer that has not closed it. */
bool completion_is_unclosed(const struct completion *completion,
                            const struct file_version *version);

enum readiness {
    READY_NOW,
    READY_SOON,    /* it is likely complete, so later files should wait until it is `due` */
    READY_UNKNOWN, /* it has a writer, or cannot be opened */
};

struct verdict {
    enum readiness readiness;
    const char *why; /* for the user, unless the wait is one that every file has */
    int error;       /* an errno value, if it cannot be opened */
};

/* For a regular file. It is not ready before the tick of its times is over, so that the next
 * version will have later ones, here and at the receivers. */
struct verdict completion_check(struct completion *completion, struct completion_checker *checker,
                                const char *path, const struct file_version *version);

#endif
