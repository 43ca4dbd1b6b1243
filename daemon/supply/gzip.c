#include "daemon/supply/gzip.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#define ZLIB_CONST
#include <zlib.h>

#include "conf/settings.h"
#include "daemon/log.h"
#include "daemon/supply/memory.h"
#include "proto/base.h"

enum {
    GZIP_WINDOW = MAX_WBITS + 16,
    MEMORY_LEVEL = 8,
    GZIP_OVERHEAD = 18,
    NO_GAIN = EOVERFLOW, /* ends a scan, and is no fault of the source's */
};

struct gzipper {
    struct spool *spool;
    const atomic_bool *stopping;
    z_stream stream;

    struct extent extent;
    uint64_t written;
    uint64_t limit;

    uint8_t in[SCAN_BUFFER_SIZE];
    uint8_t out[SCAN_BUFFER_SIZE];
};

struct gzipper *gzipper_new(struct spool *spool, const atomic_bool *stopping)
{
    struct gzipper *gzipper = must_allocate(sizeof *gzipper);
    gzipper->spool = spool;
    gzipper->stopping = stopping;
    int status = deflateInit2(&gzipper->stream, Z_DEFAULT_COMPRESSION, Z_DEFLATED, GZIP_WINDOW,
                              MEMORY_LEVEL, Z_DEFAULT_STRATEGY);
    if (status != Z_OK)
        must_have(NULL);
    return gzipper;
}

void gzipper_free(struct gzipper *gzipper)
{
    if (!gzipper)
        return;
    deflateEnd(&gzipper->stream);
    free(gzipper);
}

static int squeeze(struct gzipper *gzipper, struct span bytes, int flush)
{
    z_stream *stream = &gzipper->stream;
    stream->next_in = bytes.data;
    stream->avail_in = (uInt)bytes.size;
    do {
        stream->next_out = gzipper->out;
        stream->avail_out = sizeof gzipper->out;
        deflate(stream, flush);
        size_t size = sizeof gzipper->out - stream->avail_out;
        uint64_t offset = gzipper->extent.offset + gzipper->written;
        gzipper->written += size;
        if (gzipper->written >= gzipper->limit ||
            !spool_write(gzipper->spool, gzipper->out, size, offset))
            return NO_GAIN;
    } while (stream->avail_out == 0);
    return 0;
}

static int absorb(void *context, struct span bytes)
{
    struct gzipper *gzipper = context;
    return *gzipper->stopping ? ECANCELED : squeeze(gzipper, bytes, Z_NO_FLUSH);
}

static void warn_of_growth(const struct source *source)
{
    uint64_t mebibytes = divide_up(source->entry.length - source->entry.transfer_length, MIB);
    if (mebibytes > DEFAULT_MAX_DECOMPRESSED_MIB)
        log_file(SEVERITY_WARNING, source_label(source),
                 "receivers refuse it unless their max-decompressed is %" PRIu64
                 "M or more; raise that from its default of %dM, or send without gzip",
                 mebibytes, DEFAULT_MAX_DECOMPRESSED_MIB);
}

int gzipper_run(struct gzipper *gzipper, struct source *source)
{
    gzipper->limit = source->entry.length;
    gzipper->written = 0;
    if (gzipper->limit <= GZIP_OVERHEAD ||
        !spool_take(gzipper->spool, gzipper->limit, &gzipper->extent))
        return 0;

    deflateReset(&gzipper->stream);
    int error = source_scan(source, gzipper->in, absorb, gzipper);
    if (!error)
        error = squeeze(gzipper, (struct span){0}, Z_FINISH);
    if (error) {
        spool_give_back(gzipper->spool, gzipper->extent);
        return error == NO_GAIN ? 0 : error;
    }
    source->spool = gzipper->spool;
    source->spooled = gzipper->extent;
    source->entry.encoding = ENCODING_GZIP;
    source->entry.transfer_length = gzipper->written;
    warn_of_growth(source);
    return 0;
}
