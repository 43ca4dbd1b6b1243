/* What a receiver lends to the modules below it. They get it const; only the receiver sets it. */
#ifndef PROTO_RECEIVE_ENV_H
#define PROTO_RECEIVE_ENV_H

#include "proto/receive/code_cache.h"
#include "proto/receive/memory_limit.h"
#include "proto/receive/receiver.h"

/* Longer than any packet is overtaken by another. */
#define MAX_REORDERING SECOND

struct receiver_env {
    struct receiver_config config;
    struct receiver_host host;
    uint64_t id;   /* in reports */
    uint64_t salt; /* for maps */
    uint64_t now;
    uint8_t backlog;      /* of the host's fullest queue; 255 is full */
    double write_backlog; /* of storage alone, from 0 to 1 */
    bool input_ended;

    uint64_t *counters; /* by enum counter */
    struct account *account;
    struct history *history;
    uint64_t *random;
    struct memory_limit *memory;
    struct code_cache *codes;
};

/* The IP address and the TSI name a session (RFC 6726, section 3.1). Reports go to the port.
 * Under a seal the salt takes the place of the address, which anyone could put on a recording. */
struct session_id {
    struct address source;
    uint64_t tsi;
    uint8_t salt[SEAL_SALT_SIZE];
};

static inline void env_notify(const struct receiver_env *env, const struct session_id *session,
                              struct notice notice)
{
    notice.address = &session->source;
    notice.tsi = session->tsi;
    if (!notice.name)
        notice.name = "";
    env->host.notice(env->host.context, &notice);
}

static inline bool env_requires_signatures(const struct receiver_env *env)
{
    return env->config.trust && env->config.trust->count;
}

#endif
