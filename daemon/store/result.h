/*
 * How a step of the store ends, and how it tells the user of a bad end. Whoever returns KEPT,
 * REFUSED, FAILED or CORRUPT has logged why, unless its header says otherwise. Any thread may call
 * these.
 */
#ifndef DAEMON_STORE_RESULT_H
#define DAEMON_STORE_RESULT_H

#include "daemon/log.h"
#include "proto/receive/storage.h"

/* All zeros is RESULT_OK. */
struct result {
    enum outcome outcome;
    enum cause cause;
};

/* What a step returns when nothing stands in the way. */
#define RESULT_OK ((struct result){OUTCOME_PUBLISHED, CAUSE_NONE})
#define RESULT_IN_PLACE ((struct result){OUTCOME_IN_PLACE, CAUSE_NONE})

/* Of work that was cut short or came to nothing. It is neither logged nor told to a transfer. */
#define RESULT_ABANDONED ((struct result){OUTCOME_FAILED, CAUSE_NONE})

static inline bool is_ok(struct result result)
{
    return result.outcome == OUTCOME_PUBLISHED;
}

static inline bool is_success(struct result result)
{
    return result.outcome == OUTCOME_PUBLISHED || result.outcome == OUTCOME_IN_PLACE;
}

static inline bool is_abandoned(struct result result)
{
    return result.outcome == OUTCOME_FAILED && result.cause == CAUSE_NONE;
}

/* Logs "cannot ACTION" with errno. FAILED if a later try could do better, and else REFUSED. */
struct result result_failure(const char *path, const char *action);

PRINTF_LIKE(3)
struct result result_refusal(enum cause cause, const char *path, const char *format, ...);

static inline struct result result_of(bool succeeded, const char *path, const char *action)
{
    return succeeded ? RESULT_OK : result_failure(path, action);
}

#endif
