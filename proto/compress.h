/* Content encodings, for files and for the FDT. */
#ifndef PROTO_COMPRESS_H
#define PROTO_COMPRESS_H

#include "proto/bytes.h"

/* The values are those of EXT_CENC. */
enum encoding {
    ENCODING_NONE,
    ENCODING_ZLIB,
    ENCODING_DEFLATE, /* raw or inside zlib's wrapper, since senders disagree */
    ENCODING_GZIP,
};

enum inflate_result {
    INFLATE_MORE, /* good so far */
    INFLATE_DONE,
    INFLATE_CORRUPT,
    INFLATE_TOO_LARGE,
    INFLATE_STOPPED, /* by the sink, or for want of memory */
};

/* Decodes a piece at a time, and passes no more than `limit` bytes in all to the sink. */
struct inflater;
typedef bool inflate_sink(void *context, struct span bytes);

struct inflater *inflater_new(enum encoding encoding, uint64_t limit, inflate_sink *sink,
                              void *context);
enum inflate_result inflater_feed(struct inflater *inflater, struct span bytes);
void inflater_free(struct inflater *inflater);

/* The caller frees *out, which is set on INFLATE_DONE alone. */
enum inflate_result inflate_whole(enum encoding encoding, struct span in, size_t limit,
                                  uint8_t **out, size_t *size);

/* NULL for want of memory. The caller frees the result. */
uint8_t *gzip_whole(struct span in, size_t *size);

#endif
