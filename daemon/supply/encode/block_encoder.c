#include "daemon/supply/encode/block_encoder.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "codec/pages.h"
#include "daemon/supply/util/memory.h"
#include "proto/base.h"

enum {
    OPEN_FILES = 16
};

struct open_content {
    const void *handle; /* NULL if the slot is free */
    int fd;
    bool was_used; /* since idle ones were last closed */
};

struct block_encoder {
    const struct freshet_code *code;
    struct symbol_cache *cache;

    struct open_content open[OPEN_FILES];
    size_t next_to_close;

    /* The last run that came from the codec, whose block is still loaded; or one without a handle.
     * Its reserve is cached only when another block needs the codec. */
    struct run loaded;
    struct freshet_encoder *codec;
    uint8_t *block;
    size_t block_room;
};

struct block_encoder *block_encoder_new(const struct freshet_code *code, struct spool *spool,
                                        size_t memory, enum block_order order)
{
    struct block_encoder *encoder = must_allocate(sizeof *encoder);
    encoder->code = code;
    encoder->cache = symbol_cache_new(spool, memory, order);
    return encoder;
}

void block_encoder_free(struct block_encoder *encoder)
{
    assert(!encoder->loaded.handle);
    freshet_encoder_free(encoder->codec);
    symbol_cache_free(encoder->cache);
    free(encoder->block);
    free(encoder);
}

static void close_content(struct open_content *open)
{
    if (open->handle)
        close(open->fd);
    open->handle = NULL;
}

static int open_content(struct block_encoder *encoder, const void *handle,
                        const struct content *content, int *fd)
{
    for (size_t i = 0; i < OPEN_FILES; i++) {
        if (encoder->open[i].handle == handle) {
            *fd = encoder->open[i].fd;
            encoder->open[i].was_used = true;
            return 0;
        }
    }
    int error = content_open(content, fd);
    if (*fd >= 0) {
        struct open_content *open = &encoder->open[encoder->next_to_close++ % OPEN_FILES];
        close_content(open);
        *open = (struct open_content){handle, *fd, .was_used = true};
    }
    return error;
}

/* The last one of the content is padded with zeros (RFC 6330, section 4.4.1.2). */
static int read_source_symbols(const struct run *run, const struct content *content, int fd)
{
    const struct freshet_partition *p = &run->partition;
    assert(run->esi + run->count <= freshet_partition_k(p, run->block));
    uint64_t offset = (freshet_partition_first_symbol(p, run->block) + run->esi) * p->symbol_size;
    size_t size = (size_t)run->count * p->symbol_size;
    size_t present = min64(size, p->length - offset);
    memset(run->symbols + present, 0, size - present);
    return content_read(content, fd, run->symbols, present, offset);
}

static int codec_error(int status)
{
    if (status == FRESHET_OK)
        return 0;
    return status == FRESHET_ERROR_MEMORY ? ENOMEM : EINVAL;
}

static int make_room(struct block_encoder *encoder, size_t size)
{
    if (size > encoder->block_room) {
        free(encoder->block);
        encoder->block = pages_alloc(size);
        encoder->block_room = encoder->block ? size : 0;
    }
    if (!encoder->block)
        return ENOMEM;
    return encoder->codec ? 0 : codec_error(freshet_encoder_new(&encoder->codec, encoder->code));
}

static int load_block(struct block_encoder *encoder, const struct run *run,
                      const struct content *content, int fd)
{
    struct run *loaded = &encoder->loaded;
    if (loaded->handle == run->handle && loaded->block == run->block)
        return 0;
    if (loaded->handle)
        symbol_cache_put(encoder->cache, loaded, encoder->code, encoder->codec);
    loaded->handle = NULL;

    uint32_t k = freshet_partition_k(&run->partition, run->block);
    size_t symbol_size = run->partition.symbol_size;
    int error = make_room(encoder, k * symbol_size);
    struct run whole = {NULL, run->partition, run->block, .count = k, .symbols = encoder->block};
    if (!error)
        error = read_source_symbols(&whole, content, fd);
    if (!error)
        error = codec_error(freshet_encoder_load(encoder->codec, k, symbol_size, encoder->block));
    return error;
}

static int encode_symbols(struct block_encoder *encoder, const struct run *run,
                          const struct content *content, int fd)
{
    uint32_t done = run->count ? symbol_cache_take(encoder->cache, run) : 0;
    if (done && done == run->count)
        return 0;
    int error = load_block(encoder, run, content, fd);
    for (; !error && done < run->count; done++) {
        uint8_t *symbol = run->symbols + (size_t)done * run->partition.symbol_size;
        error = codec_error(freshet_encoder_symbol(encoder->codec, run->esi + done, symbol));
    }
    if (!error)
        encoder->loaded = *run;
    return error;
}

int block_encoder_fill(struct block_encoder *encoder, const struct run *run,
                       const struct content *content)
{
    assert(run->handle && run->partition.length == content->size);
    int fd;
    int error = open_content(encoder, run->handle, content, &fd);
    if (error)
        return error;
    if (run->esi < freshet_partition_k(&run->partition, run->block) &&
        freshet_code_is_systematic(encoder->code))
        error = read_source_symbols(run, content, fd);
    else
        error = encode_symbols(encoder, run, content, fd);
    return error ? error : content_check(content, fd);
}

bool block_encoder_close_idle(struct block_encoder *encoder)
{
    bool has_more = false;
    for (struct open_content *open = encoder->open; open < encoder->open + OPEN_FILES; open++) {
        if (!open->was_used)
            close_content(open);
        open->was_used = false;
        has_more |= open->handle != NULL;
    }
    return has_more;
}

void block_encoder_forget(struct block_encoder *encoder, const void *handle)
{
    for (size_t i = 0; i < OPEN_FILES; i++)
        if (encoder->open[i].handle == handle)
            close_content(&encoder->open[i]);
    if (encoder->loaded.handle == handle)
        encoder->loaded.handle = NULL;
    symbol_cache_forget(encoder->cache, handle);
}
