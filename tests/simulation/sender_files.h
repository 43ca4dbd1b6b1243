/* A sender's files, made up from a seed and kept in memory. */
#ifndef TESTS_SIMULATION_SENDER_FILES_H
#define TESTS_SIMULATION_SENDER_FILES_H

#include "proto/deque.h"
#include "proto/send/sender.h"

enum {
    SENDER_FILES_ENCODERS = 4 /* blocks are interleaved, and loading one is slow */
};

struct sender_files {
    bool hollow; /* makes no data, so that only ESIs travel */
    const struct freshet_code *code;
    struct freshet_encoder *encoders[SENDER_FILES_ENCODERS];
    const uint8_t *loaded[SENDER_FILES_ENCODERS];
    struct deque stripes;

    void (*observe)(void *context, const struct run *run); /* sees each as it is ordered */
    void *context;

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
uint64_t sender_files_offer(struct sender_files *files, struct sender *sender, struct entry entry,
                            uint64_t version);

void sender_files_fill(struct sender_files *files, struct stripe *stripe);
void sender_files_retire(struct sender_files *files, void *handle, bool delivered);

/* Fills the stripes that were ordered. */
void sender_files_work(struct sender_files *files, struct sender *sender);
void sender_files_clear(struct sender_files *files);

#endif
