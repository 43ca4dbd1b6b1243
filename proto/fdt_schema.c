#include "proto/fdt_schema.h"

#define ATTRIBUTE(name, ours, inherited)                 \
    {                                                    \
        name, ours, inherited, "its " name " is invalid" \
    }
#define STANDARD(name) ATTRIBUTE(name, false, false)
#define STANDARD_INHERITED(name) ATTRIBUTE(name, false, true)
#define OURS(name) ATTRIBUTE(name, true, false)
#define OURS_INHERITED(name) ATTRIBUTE(name, true, true)

const struct attribute_type fdt_attributes[ATTRIBUTE_COUNT] = {
    [ATTRIBUTE_TOI] = STANDARD("TOI"),
    [ATTRIBUTE_LOCATION] = STANDARD("Content-Location"),
    [ATTRIBUTE_LENGTH] = STANDARD("Content-Length"),
    [ATTRIBUTE_TRANSFER_LENGTH] = STANDARD("Transfer-Length"),
    [ATTRIBUTE_MD5] = STANDARD("Content-MD5"),
    [ATTRIBUTE_SHA256] = OURS("SHA256"),
    [ATTRIBUTE_MODIFIED] = OURS("Modified"),
    [ATTRIBUTE_MODE] = OURS_INHERITED("Mode"),
    [ATTRIBUTE_TAG] = OURS("Tag"),
    [ATTRIBUTE_SERIAL] = OURS_INHERITED("Serial"),
    [ATTRIBUTE_ENCODING] = STANDARD_INHERITED("Content-Encoding"),
    [ATTRIBUTE_ENCODING_ID] = STANDARD_INHERITED("FEC-OTI-FEC-Encoding-ID"),
    [ATTRIBUTE_INSTANCE_ID] = STANDARD_INHERITED("FEC-OTI-FEC-Instance-ID"),
    [ATTRIBUTE_SYMBOL_SIZE] = STANDARD_INHERITED("FEC-OTI-Encoding-Symbol-Length"),
    [ATTRIBUTE_MAX_BLOCK_LENGTH] = STANDARD_INHERITED("FEC-OTI-Maximum-Source-Block-Length"),
    [ATTRIBUTE_MAX_SYMBOLS] = STANDARD_INHERITED("FEC-OTI-Max-Number-of-Encoding-Symbols"),
    [ATTRIBUTE_SCHEME_INFO] = STANDARD_INHERITED("FEC-OTI-Scheme-Specific-Info"),
    [ATTRIBUTE_BLOCKS] = OURS("Blocks"),
    [ATTRIBUTE_TARGET] = OURS("Target"),
    [ATTRIBUTE_OFFSET] = OURS("Offset"),
    [ATTRIBUTE_LAST] = OURS("Last"),
    [ATTRIBUTE_FILES] = OURS("Files"),
    [ATTRIBUTE_WITHDRAWN] = OURS("Withdrawn"),
    [ATTRIBUTE_EXPIRES] = STANDARD("Expires"),
    [ATTRIBUTE_COMPLETE] = STANDARD("Complete"),
    [ATTRIBUTE_FIRST_TOI] = OURS("First-TOI"),
    [ATTRIBUTE_END_TOI] = OURS("End-TOI"),
    [ATTRIBUTE_MATRIX] = OURS("Matrix"),
};

const char *const fdt_elements[ENTRY_KIND_COUNT] = {
    [ENTRY_FILE] = "Object",   [ENTRY_DIRECTORY] = "Directory", [ENTRY_LINK] = "Link",
    [ENTRY_BUNDLE] = "Bundle", [ENTRY_CHUNK] = "Chunk",
};

const char *const fdt_encodings[ENCODING_GZIP + 1] = {
    [ENCODING_NONE] = "identity",
    [ENCODING_ZLIB] = "zlib",
    [ENCODING_DEFLATE] = "deflate",
    [ENCODING_GZIP] = "gzip",
};
