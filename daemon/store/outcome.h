/* How a step of the store ends, and how it tells the user of a bad end. */
#ifndef DAEMON_STORE_OUTCOME_H
#define DAEMON_STORE_OUTCOME_H

#include "daemon/log.h"
#include "proto/transfer.h"

/* What a step returns when nothing stands in the way. Any other outcome has been logged. */
#define OUTCOME_OK OUTCOME_PUBLISHED

/* Logs "cannot ACTION" with errno, and tells whether a later try could do better. */
enum outcome outcome_failure(const char *path, const char *action);

PRINTF_LIKE(2) enum outcome outcome_refusal(const char *path, const char *format, ...);

#endif
