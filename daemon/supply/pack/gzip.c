#include "daemon/supply/pack/gzip.h"

#include <errno.h>
#include <stdlib.h>
#define ZLIB_CONST
#include <zlib.h>

#include "daemon/supply/util/memory.h"

enum {
    GZIP_WINDOW = MAX_WBITS + 16,
    MEMORY_LEVEL = 8,
    GZIP_OVERHEAD = 18,
    NO_GAIN = EOVERFLOW, /* ends the reading, and is no fault of the file's */
};

struct gzipper {
    const atomic_bool *stopping;
    z_stream stream;
    struct content packed; /* so far */
    uint64_t plain_size;

    uint8_t in[CONTENT_PIECE];
    uint8_t out[CONTENT_PIECE];
};

struct gzipper *gzipper_new(struct spool *spool, const atomic_bool *stopping)
{
    struct gzipper *gzipper = must_allocate(sizeof *gzipper);
    gzipper->packed.spool = spool;
    gzipper->stopping = stopping;
    int status = deflateInit2(&gzipper->stream, Z_DEFAULT_COMPRESSION, Z_DEFLATED, GZIP_WINDOW,
                              MEMORY_LEVEL, Z_DEFAULT_STRATEGY);
    return must_have(status == Z_OK ? gzipper : NULL);
}

void gzipper_free(struct gzipper *gzipper)
{
    if (gzipper)
        deflateEnd(&gzipper->stream);
    free(gzipper);
}

static int deflate_piece(struct gzipper *gzipper, struct span piece, int flush)
{
    struct content *packed = &gzipper->packed;
    z_stream *stream = &gzipper->stream;
    stream->next_in = piece.data;
    stream->avail_in = (uInt)piece.size;
    do {
        stream->next_out = gzipper->out;
        stream->avail_out = sizeof gzipper->out;
        deflate(stream, flush);
        size_t size = sizeof gzipper->out - stream->avail_out;
        if (packed->size + size >= gzipper->plain_size ||
            !spool_write(packed->spool, gzipper->out, size, packed->extent.offset + packed->size))
            return NO_GAIN;
        packed->size += size;
    } while (stream->avail_out == 0);
    return 0;
}

static int absorb(void *context, struct span piece)
{
    struct gzipper *gzipper = context;
    return *gzipper->stopping ? ECANCELED : deflate_piece(gzipper, piece, Z_NO_FLUSH);
}

int gzipper_compress(struct gzipper *gzipper, struct content plain, struct content *packed)
{
    struct spool *spool = gzipper->packed.spool;
    if (plain.size <= GZIP_OVERHEAD || !spool_take(spool, plain.size, &gzipper->packed.extent))
        return 0;
    gzipper->plain_size = plain.size;
    gzipper->packed.size = 0;
    deflateReset(&gzipper->stream);

    int error = content_read_all(&plain, gzipper->in, absorb, gzipper);
    if (!error)
        error = deflate_piece(gzipper, (struct span){0}, Z_FINISH);
    if (error)
        spool_give_back(spool, gzipper->packed.extent);
    else
        *packed = gzipper->packed;
    return error == NO_GAIN ? 0 : error;
}
