#include "daemon/store/staging/coder.h"

#include <assert.h>
#include <malloc.h>
#include <stdlib.h>

#include "codec/pages.h"
#include "proto/base.h"

struct block_buffer {
    uint8_t *bytes;
    size_t size;
};

/* With sub-blocks a symbol is not a contiguous part of the object (RFC 6330, section 4.4.1.2), so
 * a block's bytes have two orders. A finished block is stored in the object's. */
struct coder {
    const struct freshet_code *code; /* that the decoder or the encoder was made for */
    struct freshet_decoder *decoder;
    struct freshet_encoder *encoder;
    struct block_buffer symbols; /* the block's own slots, then the symbols from spare slots */
    struct block_buffer object;  /* only with sub-blocks */
    bool used;                   /* since the last coder_trim() */
};

static bool has_sub_blocks(const struct slot_block *block)
{
    return block->partition->sub_blocks > 1;
}

uint64_t coder_memory(struct slot_block block)
{
    bool has_repair = freshet_code_esi_count(block.code, block.k) > block.k;
    return has_repair || has_sub_blocks(&block) ? (uint64_t)block.k * block.symbol_size : 0;
}

/* Memory */

static void free_buffer(struct block_buffer *buffer)
{
    pages_release(buffer->bytes, buffer->size);
    free(buffer->bytes);
    *buffer = (struct block_buffer){0};
}

static bool reserve(struct block_buffer *buffer, size_t size)
{
    if (size <= buffer->size)
        return true;
    free_buffer(buffer);
    size = divide_up(size + size / 16, HUGE_PAGE) * HUGE_PAGE;
    buffer->bytes = pages_alloc_partly_huge(size, 0, size > HUGE_PAGE ? size : 0);
    buffer->size = buffer->bytes ? size : 0;
    return buffer->bytes != NULL;
}

static int make_room(struct coder *coder, const struct slot_block *block, size_t extra_symbols)
{
    coder->used = true;
    bool made = reserve(&coder->symbols, (block->k + extra_symbols) * block->symbol_size) &&
                (!has_sub_blocks(block) || reserve(&coder->object, block->k * block->symbol_size));
    return made ? FRESHET_OK : FRESHET_ERROR_MEMORY;
}

static void drop_codec(struct coder *coder)
{
    freshet_decoder_free(coder->decoder);
    freshet_encoder_free(coder->encoder);
    coder->decoder = NULL;
    coder->encoder = NULL;
}

/* The encoder and the decoder each take about a block's memory, so there is only one at a time. */
static int take_codec(struct coder *coder, const struct freshet_code *code, bool to_decode)
{
    if (coder->code == code && (to_decode ? coder->decoder != NULL : coder->encoder != NULL))
        return FRESHET_OK;
    drop_codec(coder);
    coder->code = code;
    return to_decode ? freshet_decoder_new(&coder->decoder, code)
                     : freshet_encoder_new(&coder->encoder, code);
}

static void clear(struct coder *coder)
{
    drop_codec(coder);
    free_buffer(&coder->symbols);
    free_buffer(&coder->object);
}

struct coder *coder_new(void)
{
    return calloc(1, sizeof(struct coder));
}

void coder_free(struct coder *coder)
{
    if (coder)
        clear(coder);
    free(coder);
}

void coder_trim(struct coder *coder)
{
    if (!coder->used && coder->symbols.bytes) {
        clear(coder);
        malloc_trim(0);
    }
    coder->used = false;
}

/* Whole blocks */

static struct result codec_result(const struct slot_block *block, int status)
{
    if (status == FRESHET_OK)
        return RESULT_OK;
    log_file(SEVERITY_ERROR, block->path, "cannot decode block %u: %s", block->number,
             freshet_strerror(status));
    if (status == FRESHET_ERROR_MEMORY)
        return (struct result){OUTCOME_FAILED, CAUSE_NO_RESOURCES};
    return (struct result){OUTCOME_REFUSED, CAUSE_BAD_ENTRY};
}

static struct result read_block(const struct slot_block *block, uint8_t *bytes)
{
    return slots_read(block->slots, block->first_slot, block->k, bytes);
}

static struct result write_block(struct coder *coder, const struct slot_block *block)
{
    const uint8_t *bytes = coder->symbols.bytes;
    if (has_sub_blocks(block)) {
        freshet_partition_from_symbols(block->partition, block->k, bytes, coder->object.bytes);
        bytes = coder->object.bytes;
    }
    struct result result = slots_write(block->slots, block->first_slot, block->k, bytes);
    return is_ok(result) ? slots_note_block(block->slots, block->number, bytes) : result;
}

struct result coder_complete(struct coder *coder, struct slot_block block)
{
    if (!has_sub_blocks(&block))
        return RESULT_OK;
    struct result result = codec_result(&block, make_room(coder, &block, 0));
    if (is_ok(result))
        result = read_block(&block, coder->symbols.bytes);
    return is_ok(result) ? write_block(coder, &block) : result;
}

struct result coder_audit(struct coder *coder, struct slot_block block, uint32_t esi,
                          const uint8_t *symbol, bool *agrees)
{
    int status = make_room(coder, &block, 1);
    if (status == FRESHET_OK)
        status = take_codec(coder, block.code, false);
    if (status != FRESHET_OK)
        return codec_result(&block, status);
    uint8_t *symbols = coder->symbols.bytes;
    struct result result =
        read_block(&block, has_sub_blocks(&block) ? coder->object.bytes : symbols);
    if (!is_ok(result))
        return result;
    if (has_sub_blocks(&block))
        freshet_partition_to_symbols(block.partition, block.k, coder->object.bytes, symbols);

    uint8_t *made = symbols + block.k * block.symbol_size;
    status = freshet_encoder_load(coder->encoder, block.k, block.symbol_size, symbols);
    *agrees = status == FRESHET_OK &&
              freshet_encoder_symbol(coder->encoder, esi, made) == FRESHET_OK &&
              memcmp(made, symbol, block.symbol_size) == 0;
    return codec_result(&block, status);
}

/* Decoding */

static int by_slot(const void *one, const void *other)
{
    const struct placement *a = one;
    const struct placement *b = other;
    return (a->slot > b->slot) - (a->slot < b->slot);
}

static void sort_by_slot(struct placement *symbols, size_t count)
{
    for (size_t i = 1; i < count; i++) {
        if (symbols[i].slot < symbols[i - 1].slot) {
            qsort(symbols, count, sizeof *symbols, by_slot);
            return;
        }
    }
}

static bool is_inside(const struct slot_block *block, const struct placement *symbol)
{
    return symbol->slot - block->first_slot < block->k;
}

/* A plan needs only the ESIs, so a block that lacks symbols is never read. */
static int plan(struct coder *coder, const struct slot_block *block,
                const struct placement *symbols, size_t count)
{
    size_t spares = 0;
    for (size_t i = 0; i < count; i++)
        spares += !is_inside(block, &symbols[i]);
    int status = make_room(coder, block, spares);
    if (status == FRESHET_OK)
        status = take_codec(coder, block->code, true);
    if (status == FRESHET_OK)
        status = freshet_decoder_start(coder->decoder, block->k, block->symbol_size);

    size_t next_spare = block->k;
    for (size_t i = 0; i < count && status == FRESHET_OK; i++) {
        size_t at =
            is_inside(block, &symbols[i]) ? symbols[i].slot - block->first_slot : next_spare++;
        status = freshet_decoder_add(coder->decoder, symbols[i].esi,
                                     coder->symbols.bytes + at * block->symbol_size);
        if (status == FRESHET_ERROR_ESI_DUPLICATE)
            status = FRESHET_OK;
    }
    return status == FRESHET_OK ? freshet_decoder_plan(coder->decoder) : status;
}

static struct result load(struct coder *coder, const struct slot_block *block,
                          const struct placement *symbols, size_t count)
{
    uint8_t *spare = coder->symbols.bytes + block->k * block->symbol_size;
    struct result result = read_block(block, coder->symbols.bytes);
    for (size_t i = 0; i < count && is_ok(result); i++) {
        if (!is_inside(block, &symbols[i])) {
            result = slots_read(block->slots, symbols[i].slot, 1, spare);
            spare += block->symbol_size;
        }
    }
    return result;
}

/* Writes the gaps between the source symbols that were in their own slots all along. */
static struct result write_changes(struct coder *coder, const struct slot_block *block,
                                   const struct placement *symbols, size_t count)
{
    const uint8_t *bytes = coder->symbols.bytes;
    struct result result = RESULT_OK;
    size_t gap = 0;
    for (size_t i = 0; i <= count && is_ok(result); i++) {
        size_t end = i < count ? symbols[i].esi : block->k;
        if (i < count && (end >= block->k || symbols[i].slot != block->first_slot + end))
            continue;
        if (end > gap)
            result = slots_write(block->slots, block->first_slot + gap, end - gap,
                                 bytes + gap * block->symbol_size);
        gap = end + 1;
    }
    return is_ok(result) ? slots_note_block(block->slots, block->number, bytes) : result;
}

struct result coder_decode(struct coder *coder, struct slot_block block, struct placement *symbols,
                           size_t count, uint32_t *lacking)
{
    assert(count > 0 && symbols[0].block == block.number);
    sort_by_slot(symbols, count);
    int status = plan(coder, &block, symbols, count);
    *lacking = status == FRESHET_NEED_MORE ? freshet_decoder_lacking(coder->decoder) : 0;
    if (status != FRESHET_OK)
        return status == FRESHET_NEED_MORE ? RESULT_OK : codec_result(&block, status);

    struct result result = load(coder, &block, symbols, count);
    if (is_ok(result))
        result = codec_result(&block, freshet_decoder_decode(coder->decoder, coder->symbols.bytes));
    if (!is_ok(result))
        return result;
    if (has_sub_blocks(&block) || !freshet_code_is_systematic(block.code))
        return write_block(coder, &block);
    return write_changes(coder, &block, symbols, count);
}
