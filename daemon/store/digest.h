/*
 * Reads a file's bytes in order, undoes their encoding and checks the content against what was
 * announced. All calls are for the hashing thread.
 */
#ifndef DAEMON_STORE_DIGEST_H
#define DAEMON_STORE_DIGEST_H

#include <openssl/evp.h>

#include "daemon/store/staging.h"

/* It begins with the first five fields set and the rest zero. */
struct digest {
    const struct entry *entry;
    const EVP_MD *algorithm; /* NULL if the sender gives no digest */
    struct staging *staging;
    uint64_t max_growth;
    bool starts_writeback; /* of content that is going to be synced */

    bool started;
    EVP_MD_CTX *context;
    uint64_t consumed;
    enum outcome outcome; /* the first that was not OK */

    struct inflater *inflater;
    enum inflate_result inflated;
    struct staged content; /* where that is not the staging file itself */
    int content_fd;
    uint64_t size;
};

const EVP_MD *digest_algorithm(const struct entry *entry);

/* Ends a hash that was made with the entry's algorithm. */
bool digest_matches(EVP_MD_CTX *context, const struct entry *entry);

/* Goes on up to `goal` in the staging file, unless *cancel is set. */
void digest_read(struct digest *digest, const struct staged *source, uint64_t goal,
                 const atomic_bool *cancel);

/* Takes all the bytes of a file that was kept in memory, and leaves the content in a file. */
void digest_take(struct digest *digest, const uint8_t *bytes);

enum outcome digest_conclude(struct digest *digest);

/* Removes the content, and forgets what was read. */
void digest_reset(struct digest *digest);

#endif
