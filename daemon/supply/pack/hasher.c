#include "daemon/supply/pack/hasher.h"

#include <errno.h>
#include <openssl/evp.h>
#include <stdlib.h>

#include "daemon/supply/util/memory.h"

struct hasher {
    const atomic_bool *stopping;
    const atomic_bool *abandoned;
    EVP_MD *algorithm;
    EVP_MD_CTX *state;
    uint8_t buffer[CONTENT_PIECE];
};

struct hasher *hasher_new(const atomic_bool *stopping)
{
    struct hasher *hasher = must_allocate(sizeof *hasher);
    hasher->stopping = stopping;
    hasher->state = must_have(EVP_MD_CTX_new());
    return hasher;
}

void hasher_free(struct hasher *hasher)
{
    EVP_MD_CTX_free(hasher->state);
    EVP_MD_free(hasher->algorithm);
    free(hasher);
}

static int absorb(void *context, struct span piece)
{
    struct hasher *hasher = context;
    if (*hasher->stopping || (hasher->abandoned && *hasher->abandoned))
        return ECANCELED;
    return EVP_DigestUpdate(hasher->state, piece.data, piece.size) ? 0 : ENOTSUP;
}

int hasher_digest(struct hasher *hasher, const struct content *content,
                  const atomic_bool *abandoned, uint8_t sha256[SHA256_SIZE])
{
    /* OpenSSL takes milliseconds to start, which the first packets need not wait for. */
    if (!hasher->algorithm)
        hasher->algorithm = EVP_MD_fetch(NULL, "SHA256", NULL);
    hasher->abandoned = abandoned;
    if (!EVP_DigestInit_ex(hasher->state, hasher->algorithm, NULL))
        return ENOTSUP;
    int error = content_read_all(content, hasher->buffer, absorb, hasher);
    if (error)
        return error;
    return EVP_DigestFinal_ex(hasher->state, sha256, NULL) ? 0 : ENOTSUP;
}
