/* The names in an FDT instance, shared by its reader and its writer. docs/wire.md explains them. */
#ifndef PROTO_FDT_SCHEMA_H
#define PROTO_FDT_SCHEMA_H

#include "proto/fdt.h"

#define FDT_NAMESPACE "urn:ietf:params:xml:ns:fdt"
#define FDT_OUR_NAMESPACE "urn:freshet:fdt:1"
#define FDT_DIGEST_FOLLOWS "follows"
#define FDT_SENT_ELEMENT "Sent"

/* Those of the standard are in RFC 6726, sections 3.4.2 and 5. */
enum fdt_attribute {
    FDT_TOI,
    FDT_LOCATION,
    FDT_LENGTH,
    FDT_TRANSFER_LENGTH,
    FDT_MD5,
    FDT_SHA256,
    FDT_MODIFIED,
    FDT_MODE,
    FDT_TAG,
    FDT_SERIAL,
    FDT_VERSION,
    FDT_ENCODING,
    FDT_ENCODING_ID,
    FDT_INSTANCE_ID,
    FDT_SYMBOL_SIZE,
    FDT_MAX_BLOCK_LENGTH,
    FDT_MAX_SYMBOLS,
    FDT_SCHEME_INFO,
    FDT_BLOCKS,
    FDT_TARGET,
    FDT_OFFSET,
    FDT_LAST,
    FDT_FILES,
    FDT_WITHDRAWN,
    FDT_CAUSE,
    FDT_ORDERED,
    FDT_PRIORITY,
    FDT_AFTER,
    FDT_GAP,
    FDT_WITHDRAWN_MEMBERS,
    FDT_OBJECT,
    FDT_SEGMENTS,
    FDT_EXPIRES,
    FDT_COMPLETE,
    FDT_FIRST_TOI,
    FDT_END_TOI,
    FDT_RUN,
    FDT_OUTAGE,
    FDT_SKIPPED,
    FDT_MATRIX,
    FDT_ATTRIBUTES,
};

struct fdt_attribute_type {
    const char *name;
    bool ours;         /* in our namespace; the others are in none */
    bool inherited;    /* on FDT-Instance, it holds for every entry that lacks it */
    const char *fault; /* for a value that cannot be read */
};

#define ATTRIBUTE(name, ours, inherited)                 \
    {                                                    \
        name, ours, inherited, "its " name " is invalid" \
    }
#define STANDARD(name) ATTRIBUTE(name, false, false)
#define STANDARD_INHERITED(name) ATTRIBUTE(name, false, true)
#define OURS(name) ATTRIBUTE(name, true, false)
#define OURS_INHERITED(name) ATTRIBUTE(name, true, true)

static const struct fdt_attribute_type fdt_attributes[FDT_ATTRIBUTES] = {
    [FDT_TOI] = STANDARD("TOI"),
    [FDT_LOCATION] = STANDARD("Content-Location"),
    [FDT_LENGTH] = STANDARD("Content-Length"),
    [FDT_TRANSFER_LENGTH] = STANDARD("Transfer-Length"),
    [FDT_MD5] = STANDARD("Content-MD5"),
    [FDT_SHA256] = OURS("SHA256"),
    [FDT_MODIFIED] = OURS("Modified"),
    [FDT_MODE] = OURS_INHERITED("Mode"),
    [FDT_TAG] = OURS("Tag"),
    [FDT_SERIAL] = OURS_INHERITED("Serial"),
    [FDT_VERSION] = OURS("Version"),
    [FDT_ENCODING] = STANDARD_INHERITED("Content-Encoding"),
    [FDT_ENCODING_ID] = STANDARD_INHERITED("FEC-OTI-FEC-Encoding-ID"),
    [FDT_INSTANCE_ID] = STANDARD_INHERITED("FEC-OTI-FEC-Instance-ID"),
    [FDT_SYMBOL_SIZE] = STANDARD_INHERITED("FEC-OTI-Encoding-Symbol-Length"),
    [FDT_MAX_BLOCK_LENGTH] = STANDARD_INHERITED("FEC-OTI-Maximum-Source-Block-Length"),
    [FDT_MAX_SYMBOLS] = STANDARD_INHERITED("FEC-OTI-Max-Number-of-Encoding-Symbols"),
    [FDT_SCHEME_INFO] = STANDARD_INHERITED("FEC-OTI-Scheme-Specific-Info"),
    [FDT_BLOCKS] = OURS("Blocks"),
    [FDT_TARGET] = OURS("Target"),
    [FDT_OFFSET] = OURS("Offset"),
    [FDT_LAST] = OURS("Last"),
    [FDT_FILES] = OURS("Files"),
    [FDT_WITHDRAWN] = OURS("Withdrawn"),
    [FDT_CAUSE] = OURS("Cause"),
    [FDT_ORDERED] = OURS("Ordered"),
    [FDT_PRIORITY] = OURS("Priority"),
    [FDT_AFTER] = OURS("After"),
    [FDT_GAP] = OURS("Gap"),
    [FDT_WITHDRAWN_MEMBERS] = OURS("Withdrawn-Members"),
    [FDT_OBJECT] = OURS("Object"),
    [FDT_SEGMENTS] = OURS("Segments"),
    [FDT_EXPIRES] = STANDARD("Expires"),
    [FDT_COMPLETE] = STANDARD("Complete"),
    [FDT_FIRST_TOI] = OURS("First-TOI"),
    [FDT_END_TOI] = OURS("End-TOI"),
    [FDT_RUN] = OURS("Run"),
    [FDT_OUTAGE] = OURS("Outage"),
    [FDT_SKIPPED] = OURS("Skipped"),
    [FDT_MATRIX] = OURS("Matrix"),
};

/* The values of Content-Encoding. */
static const char *const fdt_encodings[ENCODING_GZIP + 1] = {
    [ENCODING_NONE] = "identity",
    [ENCODING_ZLIB] = "zlib",
    [ENCODING_DEFLATE] = "deflate",
    [ENCODING_GZIP] = "gzip",
};

/* The values of Run. */
static const char *const fdt_runs[RUN_ENDLESS + 1] = {
    [RUN_FINITE] = "finite",
    [RUN_ENDLESS] = "endless",
};

/* Our element for each kind, and NULL past the last. None is called File, since some receivers see
 * local names alone. */
static inline const char *fdt_element_name(enum entry_kind kind)
{
    switch (kind) {
    case ENTRY_FILE:
        return "Object";
    case ENTRY_DIRECTORY:
        return "Directory";
    case ENTRY_LINK:
        return "Link";
    case ENTRY_BUNDLE:
        return "Bundle";
    case ENTRY_CHUNK:
        return "Chunk";
    }
    return NULL;
}

#endif
