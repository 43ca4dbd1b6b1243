/*
 * How a step of the store ends, and how it tells the user of a bad end. Whoever returns REFUSED,
 * FAILED or CORRUPT has logged why, unless its header says otherwise. Any thread may call these.
 */
#ifndef DAEMON_STORE_OUTCOME_H
#define DAEMON_STORE_OUTCOME_H

#include "daemon/log.h"
#include "proto/receive/storage.h"

/* What a step returns when nothing stands in the way. */
#define OUTCOME_OK OUTCOME_PUBLISHED

/* Logs "cannot ACTION" with errno. FAILED if a later try could do better, and else REFUSED. */
enum outcome outcome_failure(const char *path, const char *action);

PRINTF_LIKE(2) enum outcome outcome_refusal(const char *path, const char *format, ...);

static inline enum outcome outcome_of(bool succeeded, const char *path, const char *action)
{
    return succeeded ? OUTCOME_OK : outcome_failure(path, action);
}

#endif
