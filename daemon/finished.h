/*
 * The sessions that receivers on this host have just finished. Where images are sent one after
 * another, the sender of the first may still be serving other hosts when the next receiver starts
 * here. docs/storage.md has the format.
 */
#ifndef DAEMON_FINISHED_H
#define DAEMON_FINISHED_H

#include "proto/receive/history.h"

enum {
    MAX_FINISHED = 16
};

struct finished_sessions {
    struct session_key keys[MAX_FINISHED];
    uint64_t times[MAX_FINISHED]; /* Unix seconds */
    size_t count;
};

/* Those in the stored form that are still recent at this Unix time. */
void finished_read(struct finished_sessions *finished, struct span stored, uint64_t now);

/* Receivers with different names count as different hosts. Both of these block. */
void finished_load(struct finished_sessions *finished, const char *name);

/* Logs a warning if it cannot. */
void finished_add(const char *name, struct session_key key);

#endif
