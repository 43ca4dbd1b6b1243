/*
 * The digest that an entry's content is checked by: SHA-256, or Content-MD5 (RFC 6726, section
 * 3.4.2) if the sender gives nothing else.
 */
#ifndef DAEMON_STORE_VERIFY_CHECKSUM_H
#define DAEMON_STORE_VERIFY_CHECKSUM_H

#include <openssl/evp.h>

#include "proto/entry.h"

/* Also if it is still to follow. */
static inline bool checksum_is_given(const struct entry *entry)
{
    return entry->digest != DIGEST_NONE || entry->has_md5;
}

/* Whatever the result, the caller frees *hash. */
static inline bool checksum_start(EVP_MD_CTX **hash, const struct entry *entry)
{
    const EVP_MD *algorithm = entry->digest == DIGEST_NONE ? EVP_md5() : EVP_sha256();
    *hash = EVP_MD_CTX_new();
    return *hash && EVP_DigestInit_ex(*hash, algorithm, NULL);
}

/* Ends the hash. */
static inline bool checksum_matches(EVP_MD_CTX *hash, const struct entry *entry)
{
    uint8_t found[EVP_MAX_MD_SIZE];
    if (!EVP_DigestFinal_ex(hash, found, NULL))
        return false;
    if (entry->digest == DIGEST_NONE)
        return memcmp(found, entry->md5, MD5_SIZE) == 0;
    return entry->digest == DIGEST_KNOWN && memcmp(found, entry->sha256, SHA256_SIZE) == 0;
}

#endif
