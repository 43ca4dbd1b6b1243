#include "daemon/supply/digest.h"

#include <errno.h>
#include <openssl/evp.h>
#include <stdlib.h>

#include "daemon/supply/memory.h"
#include "proto/base.h"

struct digester {
    const atomic_bool *stopping;
    const struct source *source;
    EVP_MD *algorithm;
    EVP_MD_CTX *state;
    uint8_t buffer[SCAN_BUFFER_SIZE];
};

struct digester *digester_new(const atomic_bool *stopping)
{
    struct digester *digester = must_allocate(sizeof *digester);
    digester->stopping = stopping;
    digester->state = must_have(EVP_MD_CTX_new());
    return digester;
}

void digester_free(struct digester *digester)
{
    EVP_MD_CTX_free(digester->state);
    EVP_MD_free(digester->algorithm);
    free(digester);
}

static int absorb(void *context, struct span bytes)
{
    struct digester *digester = context;
    if (*digester->stopping || digester->source->abandoned)
        return ECANCELED;
    return EVP_DigestUpdate(digester->state, bytes.data, bytes.size) ? 0 : ENOTSUP;
}

int digester_run(struct digester *digester, const struct source *source,
                 uint8_t sha256[SHA256_SIZE])
{
    /* OpenSSL takes milliseconds to start, which the first packets need not wait for. */
    if (!digester->algorithm)
        digester->algorithm = EVP_MD_fetch(NULL, "SHA256", NULL);
    digester->source = source;
    if (!EVP_DigestInit_ex(digester->state, digester->algorithm, NULL))
        return ENOTSUP;
    int error = source_scan(source, digester->buffer, absorb, digester);
    if (error)
        return error;
    return EVP_DigestFinal_ex(digester->state, sha256, NULL) ? 0 : ENOTSUP;
}

uint64_t digest_tag(const struct stamp *stamp)
{
    const uint64_t words[] = {
        stamp->device,
        stamp->inode,
        stamp->size,
        (uint64_t)stamp->modified.tv_sec,
        (uint64_t)stamp->modified.tv_nsec,
        (uint64_t)stamp->changed.tv_sec,
        (uint64_t)stamp->changed.tv_nsec,
    };
    uint64_t tag = 0;
    for (size_t i = 0; i < sizeof words / sizeof *words; i++) {
        tag ^= words[i];
        tag = random_next(&tag);
    }
    return max64(tag, 1);
}
