#include "daemon/supply/filler.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "codec/pages.h"
#include "daemon/supply/memory.h"
#include "proto/base.h"

enum {
    OPEN_FILES = 16
};

struct open_file {
    const struct source *source;
    int fd;
};

struct filler {
    const struct freshet_code *code;
    struct stockroom *stockroom;

    struct open_file files[OPEN_FILES];
    size_t next_to_close;

    /* The last run that came from the encoder, whose block is still loaded; or one without a
     * source. Its reserve is stocked only when another block needs the encoder. */
    struct run loaded;
    uint32_t esi_count;
    struct freshet_encoder *encoder;
    uint8_t *block;
    size_t block_room;
};

struct filler *filler_new(const struct freshet_code *code, struct stockroom *stockroom)
{
    struct filler *filler = must_allocate(sizeof *filler);
    filler->code = code;
    filler->stockroom = stockroom;
    return filler;
}

void filler_free(struct filler *filler)
{
    freshet_encoder_free(filler->encoder);
    stockroom_free(filler->stockroom);
    free(filler->block);
    free(filler);
}

static void close_file(struct open_file *file)
{
    if (file->source)
        close(file->fd);
    file->source = NULL;
}

static int open_source(struct filler *filler, const struct source *source, int *fd)
{
    for (size_t i = 0; i < OPEN_FILES; i++) {
        if (filler->files[i].source == source) {
            *fd = filler->files[i].fd;
            return 0;
        }
    }
    int error = source_open(source, fd);
    if (*fd >= 0) {
        struct open_file *file = &filler->files[filler->next_to_close++ % OPEN_FILES];
        close_file(file);
        *file = (struct open_file){source, *fd};
    }
    return error;
}

static int read_symbols(const struct run *run, int fd, uint32_t esi, uint32_t count,
                        uint8_t *symbols)
{
    const struct freshet_partition *p = &run->partition;
    uint64_t offset = (freshet_partition_first_symbol(p, run->block) + esi) * p->symbol_size;
    size_t size = (size_t)count * p->symbol_size;
    size_t present = min64(size, p->length - offset);
    memset(symbols + present, 0, size - present);
    return source_read(run->source, fd, symbols, present, offset);
}

static int codec_error(int status)
{
    if (status == FRESHET_OK)
        return 0;
    return status == FRESHET_ERROR_MEMORY ? ENOMEM : EINVAL;
}

static int make_room(struct filler *filler, size_t size)
{
    if (size > filler->block_room) {
        free(filler->block);
        filler->block = pages_alloc(size);
        filler->block_room = filler->block ? size : 0;
    }
    if (!filler->block)
        return ENOMEM;
    return filler->encoder ? 0 : codec_error(freshet_encoder_new(&filler->encoder, filler->code));
}

static int load_block(struct filler *filler, const struct run *run, uint32_t k, int fd)
{
    if (filler->loaded.source == run->source && filler->loaded.block == run->block)
        return 0;
    if (filler->loaded.source)
        stockroom_put(filler->stockroom, &filler->loaded, filler->esi_count, filler->encoder);
    filler->loaded.source = NULL;

    size_t symbol_size = run->partition.symbol_size;
    int error = make_room(filler, k * symbol_size);
    if (!error)
        error = read_symbols(run, fd, 0, k, filler->block);
    if (!error)
        error = codec_error(freshet_encoder_load(filler->encoder, k, symbol_size, filler->block));
    return error;
}

static int encode_symbols(struct filler *filler, const struct run *run, uint32_t k, int fd)
{
    uint32_t done = stockroom_take(filler->stockroom, run);
    if (done == run->count)
        return 0;
    int error = load_block(filler, run, k, fd);
    for (; !error && done < run->count; done++) {
        uint8_t *symbol = run->symbols + (size_t)done * run->partition.symbol_size;
        error = codec_error(freshet_encoder_symbol(filler->encoder, run->esi + done, symbol));
    }
    if (error)
        return error;
    filler->loaded = *run;
    filler->esi_count = freshet_code_esi_count(filler->code, k);
    return 0;
}

int filler_fill(struct filler *filler, const struct run *run)
{
    int fd;
    int error = open_source(filler, run->source, &fd);
    if (error)
        return error;
    uint32_t k = freshet_partition_k(&run->partition, run->block);
    if (run->esi < k && freshet_code_is_systematic(filler->code))
        error = read_symbols(run, fd, run->esi, run->count, run->symbols);
    else
        error = encode_symbols(filler, run, k, fd);
    return error ? error : source_check(run->source, fd);
}

void filler_forget(struct filler *filler, struct source *source)
{
    for (size_t i = 0; i < OPEN_FILES; i++)
        if (filler->files[i].source == source)
            close_file(&filler->files[i]);
    if (filler->loaded.source == source)
        filler->loaded.source = NULL;
    stockroom_forget(filler->stockroom, source);
}
