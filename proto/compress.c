#include "proto/compress.h"

#include <limits.h>
#include <stdlib.h>

#define ZLIB_CONST
#include <zlib.h>

#include "proto/base.h"

enum {
    GZIP_WINDOW = MAX_WBITS + 16, /* how zlib is told which wrapper to use */
    RAW_WINDOW = -MAX_WBITS,
    MEMORY_LEVEL = 8,
    PIECE_SIZE = 32 * 1024,
};

struct inflater {
    enum encoding encoding;
    enum inflate_result state;
    uint64_t allowance;
    inflate_sink *sink;
    void *context;
    bool started;
    z_stream stream;
    uint8_t piece[PIECE_SIZE];
};

struct inflater *inflater_new(enum encoding encoding, uint64_t limit, inflate_sink *sink,
                              void *context)
{
    struct inflater *inflater = calloc(1, sizeof *inflater);
    if (!inflater)
        return NULL;
    inflater->encoding = encoding;
    inflater->state = encoding == ENCODING_NONE ? INFLATE_DONE : INFLATE_MORE;
    if (encoding > ENCODING_GZIP)
        inflater->state = INFLATE_CORRUPT;
    inflater->allowance = limit;
    inflater->sink = sink;
    inflater->context = context;
    return inflater;
}

void inflater_free(struct inflater *inflater)
{
    if (inflater && inflater->started)
        inflateEnd(&inflater->stream);
    free(inflater);
}

/* As raw data, the first byte of zlib's wrapper would be a stored block with ones for padding. */
static int window_of(enum encoding encoding, uint8_t first_byte)
{
    if (encoding == ENCODING_GZIP)
        return GZIP_WINDOW;
    return encoding == ENCODING_ZLIB || (first_byte & 0x0f) == Z_DEFLATED ? MAX_WBITS : RAW_WINDOW;
}

static enum inflate_result pass_on(struct inflater *inflater, struct span bytes,
                                   enum inflate_result if_taken)
{
    if (bytes.size > inflater->allowance)
        return INFLATE_TOO_LARGE;
    inflater->allowance -= bytes.size;
    return !bytes.size || inflater->sink(inflater->context, bytes) ? if_taken : INFLATE_STOPPED;
}

static enum inflate_result inflate_piece(struct inflater *inflater)
{
    z_stream *stream = &inflater->stream;
    stream->next_out = inflater->piece;
    stream->avail_out = PIECE_SIZE;
    int status = inflate(stream, Z_NO_FLUSH);
    if (status == Z_MEM_ERROR)
        return INFLATE_STOPPED;
    if (status != Z_OK && status != Z_STREAM_END && status != Z_BUF_ERROR)
        return INFLATE_CORRUPT;
    return pass_on(inflater, (struct span){inflater->piece, PIECE_SIZE - stream->avail_out},
                   status == Z_STREAM_END ? INFLATE_DONE : INFLATE_MORE);
}

/* Takes bytes from the front of *in, up to the end of the compressed stream at most. */
static enum inflate_result advance(struct inflater *inflater, struct reader *in)
{
    z_stream *stream = &inflater->stream;
    if (inflater->encoding == ENCODING_NONE)
        return pass_on(inflater, read_span(in, in->left), INFLATE_DONE);
    if (!inflater->started && inflateInit2(stream, window_of(inflater->encoding, *in->at)) != Z_OK)
        return INFLATE_STOPPED;
    inflater->started = true;

    /* Only gzip may go on after its end, with another member. */
    if (inflater->state == INFLATE_DONE &&
        (inflater->encoding != ENCODING_GZIP || inflateReset(stream) != Z_OK))
        return INFLATE_CORRUPT;

    stream->next_in = in->at;
    stream->avail_in = min64(in->left, UINT_MAX);
    enum inflate_result result;
    do
        result = inflate_piece(inflater);
    while (result == INFLATE_MORE && stream->avail_out == 0);
    read_span(in, stream->next_in - in->at);
    return result;
}

enum inflate_result inflater_feed(struct inflater *inflater, struct span bytes)
{
    struct reader in = reader_of(bytes);
    while (in.left && (inflater->state == INFLATE_MORE || inflater->state == INFLATE_DONE))
        inflater->state = advance(inflater, &in);
    return inflater->state;
}

struct collector {
    uint8_t *bytes;
    size_t size, room, limit;
};

static bool collect(void *context, struct span bytes)
{
    struct collector *all = context;
    if (bytes.size > all->room - all->size) {
        size_t room = clamp64(2 * (uint64_t)all->room, all->size + bytes.size, all->limit);
        uint8_t *grown = realloc(all->bytes, room);
        if (!grown)
            return false;
        all->bytes = grown;
        all->room = room;
    }
    memcpy(all->bytes + all->size, bytes.data, bytes.size);
    all->size += bytes.size;
    return true;
}

enum inflate_result inflate_whole(enum encoding encoding, struct span in, size_t limit,
                                  uint8_t **out, size_t *size)
{
    struct collector all = {.bytes = malloc(1), .room = 1, .limit = limit};
    struct inflater *inflater = inflater_new(encoding, limit, collect, &all);
    enum inflate_result result =
        all.bytes && inflater ? inflater_feed(inflater, in) : INFLATE_STOPPED;
    inflater_free(inflater);
    if (result != INFLATE_DONE) {
        free(all.bytes);
        return result == INFLATE_MORE ? INFLATE_CORRUPT : result;
    }
    *out = all.bytes;
    *size = all.size;
    return INFLATE_DONE;
}

uint8_t *gzip_whole(struct span in, size_t *size)
{
    z_stream stream = {.next_in = in.data, .avail_in = in.size};
    if (in.size > INT_MAX || deflateInit2(&stream, Z_DEFAULT_COMPRESSION, Z_DEFLATED, GZIP_WINDOW,
                                          MEMORY_LEVEL, Z_FILTERED) != Z_OK)
        return NULL;
    stream.avail_out = deflateBound(&stream, in.size);
    uint8_t *out = malloc(stream.avail_out);
    stream.next_out = out;
    if (out && deflate(&stream, Z_FINISH) != Z_STREAM_END) {
        free(out);
        out = NULL;
    }
    *size = stream.total_out;
    deflateEnd(&stream);
    return out;
}
