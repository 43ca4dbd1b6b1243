/* The codes that a receiver has met. They stay, since the host's threads may be using them. */
#ifndef PROTO_RECEIVE_CODE_CACHE_H
#define PROTO_RECEIVE_CODE_CACHE_H

#include "proto/deque.h"
#include "proto/fec.h"

/* All zeros is an empty one. */
struct code_cache {
    struct deque codes;
    size_t matrices;
};

/* An announcement's matrix. It is read once, since a long one may stand before many entries. */
struct announced_matrix {
    const char *text; /* or NULL */
    const struct freshet_code *code;
    const char *fault;
};

/* The code for an OTI, or NULL with the cause in *why. The matrix may be NULL. */
const struct freshet_code *code_cache_find(struct code_cache *cache, const struct oti *oti,
                                           struct announced_matrix *matrix, const char **why);
void code_cache_clear(struct code_cache *cache);

#endif
