/* The names in an FDT instance, shared by its reader and its writer. docs/wire.md explains them. */
#ifndef PROTO_FDT_SCHEMA_H
#define PROTO_FDT_SCHEMA_H

#include "proto/entry.h"

#define FDT_NAMESPACE "urn:ietf:params:xml:ns:fdt"
#define FDT_OUR_NAMESPACE "urn:freshet:fdt:1"
#define FDT_DIGEST_FOLLOWS "follows"

enum attribute {
    ATTRIBUTE_TOI,
    ATTRIBUTE_LOCATION,
    ATTRIBUTE_LENGTH,
    ATTRIBUTE_TRANSFER_LENGTH,
    ATTRIBUTE_MD5,
    ATTRIBUTE_SHA256,
    ATTRIBUTE_MODIFIED,
    ATTRIBUTE_MODE,
    ATTRIBUTE_TAG,
    ATTRIBUTE_SERIAL,
    ATTRIBUTE_ENCODING,
    ATTRIBUTE_ENCODING_ID,
    ATTRIBUTE_INSTANCE_ID,
    ATTRIBUTE_SYMBOL_SIZE,
    ATTRIBUTE_MAX_BLOCK_LENGTH,
    ATTRIBUTE_MAX_SYMBOLS,
    ATTRIBUTE_SCHEME_INFO,
    ATTRIBUTE_BLOCKS,
    ATTRIBUTE_TARGET,
    ATTRIBUTE_OFFSET,
    ATTRIBUTE_LAST,
    ATTRIBUTE_FILES,
    ATTRIBUTE_WITHDRAWN,
    ATTRIBUTE_EXPIRES,
    ATTRIBUTE_COMPLETE,
    ATTRIBUTE_FIRST_TOI,
    ATTRIBUTE_END_TOI,
    ATTRIBUTE_MATRIX,
    ATTRIBUTE_COUNT,
};

struct attribute_type {
    const char *name;
    bool ours;         /* in our namespace; the others are in none */
    bool inherited;    /* on FDT-Instance, it holds for every entry that does not have it */
    const char *fault; /* for a value that cannot be read */
};

extern const struct attribute_type fdt_attributes[ATTRIBUTE_COUNT];

enum {
    ENTRY_KIND_COUNT = ENTRY_CHUNK + 1
};

/* Our element for each kind. None is called File, since some receivers see local names alone. */
extern const char *const fdt_elements[ENTRY_KIND_COUNT];

/* The values of Content-Encoding, by enum encoding. */
extern const char *const fdt_encodings[ENCODING_GZIP + 1];

#endif
