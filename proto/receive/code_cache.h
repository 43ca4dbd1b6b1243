/* The codes that a receiver has met. They stay, since the host's threads may be using them. */
#ifndef PROTO_RECEIVE_CODE_CACHE_H
#define PROTO_RECEIVE_CODE_CACHE_H

#include <sys/queue.h>

#include "proto/deque.h"
#include "proto/fec.h"

struct cached_code;

/* A matrix may take seconds to prepare, so the host may do that on another thread. */
struct code_preparer {
    void *context;

    /* Lends the code to matrix_prepare(). False on failure, else answered by code_cache_prepared(),
     * and never from inside this call. */
    bool (*prepare)(void *context, struct cached_code *cached, struct freshet_code *code);
};

void code_cache_prepared(struct cached_code *cached, int status);

/* All zeros is an empty one, which prepares its codes at once. */
struct code_cache {
    struct code_preparer preparer;
    struct deque codes;
    size_t matrices;
};

/* An announcement's matrix. It is read once, since a long one may stand before many entries. */
struct announced_matrix {
    const char *text; /* or NULL */
    const struct freshet_code *code;
    const char *fault;
};

/* The code for an OTI, or NULL with the cause in *why. The matrix may be NULL. Before the code
 * of a matrix is used, code_cache_await() must find that there is nothing to wait for. */
const struct freshet_code *code_cache_find(struct code_cache *cache, const struct oti *oti,
                                           struct announced_matrix *matrix, const char **why);
void code_cache_clear(struct code_cache *cache);

/* The first two are the waiter's to set, and the rest starts as zeros. */
struct code_waiter {
    void (*wake)(void *context);
    void *context;
    struct cached_code *awaited;
    TAILQ_ENTRY(code_waiter) link;
};

/* False if the code is not being prepared. Else the waiter is woken once, unless it cancels. */
bool code_cache_await(struct code_cache *cache, const struct freshet_code *code,
                      struct code_waiter *waiter);
void code_waiter_cancel(struct code_waiter *waiter);

/* After the wait: why the code cannot serve this OTI, or NULL. */
const char *code_cache_fault(const struct code_cache *cache, const struct freshet_code *code,
                             const struct oti *oti);

#endif
