/* A sender's files, made up from a seed and kept in memory. */
#ifndef TESTS_SIMULATION_SHELF_H
#define TESTS_SIMULATION_SHELF_H

#include "proto/deque.h"
#include "proto/send/sender.h"

struct shelf {
    bool hollow; /* makes no data, so that only ESIs travel */
    const struct freshet_code *code;
    struct freshet_encoder *encoder;
    const uint8_t *loaded;
    struct deque stripes;

    uint64_t offered;
    uint64_t retired;
    uint64_t delivered;
    uint64_t contents; /* as a disk that has all the files would have it */

    /* Of the latest file whose digest was held back. */
    uint64_t pending_toi;
    uint8_t pending_sha256[SHA256_SIZE];
};

/* Offers an entry of which the kind, the path and the length are given; the content follows from
 * the last two, and from the version. Returns its TOI. */
uint64_t shelf_offer(struct shelf *shelf, struct sender *sender, struct entry entry,
                     uint64_t version);

void shelf_fill(struct shelf *shelf, struct stripe *stripe);
void shelf_retire(struct shelf *shelf, void *source, bool delivered);

/* Fills the stripes that were ordered. */
void shelf_work(struct shelf *shelf, struct sender *sender);
void shelf_clear(struct shelf *shelf);

#endif
