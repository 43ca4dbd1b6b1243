/* Ed25519 signatures on FDT instances, in a closing XML comment that other receivers pass over. */
#ifndef PROTO_SIGNATURE_H
#define PROTO_SIGNATURE_H

#include <openssl/types.h>

#include "proto/bytes.h"

struct trust {
    EVP_PKEY **keys;
    size_t count; /* 0 trusts everyone */
};

enum signature_result {
    SIGNATURE_GOOD,
    SIGNATURE_MISSING,
    SIGNATURE_UNKNOWN_KEY,
    SIGNATURE_WRONG,
};

/* Grows the allocated text *xml. On failure it stays as it was. */
bool signature_append(EVP_PKEY *key, uint8_t **xml, size_t *size);
enum signature_result signature_check(const struct trust *trust, struct span xml);

#endif
