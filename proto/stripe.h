/* The sender's order for symbols: runs of several blocks, which it will send interleaved. */
#ifndef PROTO_STRIPE_H
#define PROTO_STRIPE_H

#include "codec/freshet.h"

/* What takes turns in a single pass under `outage`. A receiver needs four bytes for each symbol. */
enum {
    MAX_INTERLEAVED_BLOCKS = 1024,
    MAX_INTERLEAVED_SYMBOLS = 4 * 1024 * 1024,
};

/* Consecutive ESIs of one block: in a systematic code, all source symbols or all repair. */
struct run {
    void *handle; /* of the file, as given to sender_add() */
    struct freshet_partition partition;
    uint32_t block;
    uint32_t esi;
    uint32_t count; /* 0 tells the host that now is a good time to make the reserve */

    /* How many of the ESIs that follow are likely to be ordered later. A host that must encode the
     * block does well to make these too, and keep them. */
    uint32_t reserve;

    /* The host writes `count` whole symbols here, the file's last one padded with zeros, or sets
     * `failed` and withdraws the file. */
    uint8_t *symbols;
    bool failed;
};

struct stripe {
    struct run *runs;
    size_t count;
    bool urgent; /* somebody is waiting: fill it ahead of those that are not */
};

#endif
