/* The codes that a receiver has met. They stay, since the host's threads may be using them. */
#ifndef PROTO_RECEIVE_CODEBOOK_H
#define PROTO_RECEIVE_CODEBOOK_H

#include "proto/deque.h"
#include "proto/fec.h"

/* All zeros is an empty one. */
struct codebook {
    struct deque pages;
    size_t matrices;
};

/* The code for an OTI, and for the scheme "matrix" this text. NULL with the cause in *why. */
const struct freshet_code *codebook_find(struct codebook *codebook, const struct oti *oti,
                                         const char *matrix, const char **why);
void codebook_clear(struct codebook *codebook);

#endif
