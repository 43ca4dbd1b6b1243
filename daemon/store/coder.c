#include "daemon/store/coder.h"

#include <stdlib.h>
#include <xxhash.h>

#include "codec/pages.h"
#include "proto/base.h"

#define PROBE_SYMBOL_SIZE 8

/* One block of a body. */
struct body_block {
    struct body *body;
    const struct freshet_partition *partition;
    uint32_t number;
    uint32_t k;
    uint64_t first_slot;
    size_t symbol_size;
};

static struct body_block block_of(struct body *body, uint32_t number)
{
    const struct freshet_partition *partition = &body->entry->oti.partition;
    return (struct body_block){
        .body = body,
        .partition = partition,
        .number = number,
        .k = freshet_partition_k(partition, number),
        .first_slot = freshet_partition_first_symbol(partition, number),
        .symbol_size = partition->symbol_size,
    };
}

/* Codes from matrices share one name, so they are told apart by what they make of a fixed block. */
static uint64_t code_identity(const struct freshet_code *code, uint32_t k)
{
    const char *name = freshet_code_name(code);
    uint64_t identity = XXH3_64bits(name, strlen(name));
    if (strcmp(name, "matrix") != 0)
        return identity;

    uint8_t *block = malloc((size_t)k * PROBE_SYMBOL_SIZE);
    struct freshet_encoder *encoder = NULL;
    if (block && freshet_encoder_new(&encoder, code) == FRESHET_OK) {
        struct writer writer = writer_of(block, (size_t)k * PROBE_SYMBOL_SIZE);
        for (uint64_t i = 1; i <= k; i++)
            write_uint(&writer, mix64(i), PROBE_SYMBOL_SIZE);
        uint8_t symbol[PROBE_SYMBOL_SIZE];
        freshet_encoder_load(encoder, k, sizeof symbol, block);
        for (uint32_t esi = 0; freshet_encoder_symbol(encoder, esi, symbol) == FRESHET_OK; esi++)
            identity = record_check_slots(identity, symbol, 1, sizeof symbol);
        freshet_encoder_free(encoder);
    }
    free(block);
    return identity;
}

void coder_identify(struct body *body)
{
    if (body->resumable)
        body->code_identity =
            code_identity(body->code, freshet_partition_k(&body->entry->oti.partition, 0));
}

uint64_t coder_demand(const struct body *body)
{
    const struct freshet_partition *partition = &body->entry->oti.partition;
    if (body->entry->transfer_length == 0)
        return 0;
    uint32_t k = freshet_partition_k(partition, 0);
    bool has_repair = freshet_code_esi_count(body->code, k) > k;
    return has_repair || partition->sub_blocks > 1 ? (uint64_t)k * partition->symbol_size : 0;
}

/* Memory */

static void arena_free(struct arena *arena)
{
    pages_release(arena->bytes, arena->size);
    free(arena->bytes);
    *arena = (struct arena){0};
}

static bool arena_reserve(struct arena *arena, size_t size)
{
    if (size <= arena->size)
        return true;
    arena_free(arena);
    size = divide_up(size + size / 16, HUGE_PAGE) * HUGE_PAGE;
    void *bytes = pages_alloc_partly_huge(size, 0, size > HUGE_PAGE ? size : 0);
    if (!bytes)
        return false;
    *arena = (struct arena){bytes, size};
    return true;
}

static void drop_codec(struct coder *coder)
{
    freshet_decoder_free(coder->decoder);
    freshet_encoder_free(coder->encoder);
    coder->decoder = NULL;
    coder->encoder = NULL;
}

void coder_clear(struct coder *coder)
{
    drop_codec(coder);
    arena_free(&coder->symbols);
    arena_free(&coder->reordered);
}

bool coder_trim(struct coder *coder)
{
    bool clears = !coder->used && coder->symbols.bytes;
    if (clears)
        coder_clear(coder);
    coder->used = false;
    return clears;
}

static int make_room(struct coder *coder, const struct body_block *block, size_t extra_symbols)
{
    size_t size = block->k * block->symbol_size;
    coder->used = true;
    bool made = arena_reserve(&coder->symbols, size + extra_symbols * block->symbol_size) &&
                (block->partition->sub_blocks == 1 || arena_reserve(&coder->reordered, size));
    return made ? FRESHET_OK : FRESHET_ERROR_MEMORY;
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

static enum outcome codec_failure(const struct body_block *block, int status)
{
    log_file(SEVERITY_ERROR, block->body->entry->path, "cannot decode block %u: %s", block->number,
             freshet_strerror(status));
    return status == FRESHET_ERROR_MEMORY ? OUTCOME_FAILED : OUTCOME_REFUSED;
}

/* Finishing */

static enum outcome store_whole(struct coder *coder, const struct body_block *block)
{
    const uint8_t *bytes = coder->symbols.bytes;
    if (block->partition->sub_blocks > 1) {
        freshet_partition_from_symbols(block->partition, block->k, bytes, coder->reordered.bytes);
        bytes = coder->reordered.bytes;
    }
    enum outcome outcome = body_write(block->body, block->first_slot, block->k, bytes);
    return outcome == OUTCOME_OK ? body_note_block(block->body, block->number, bytes) : outcome;
}

enum outcome coder_complete(struct coder *coder, struct body *body, uint32_t block)
{
    struct body_block whole = block_of(body, block);
    if (whole.partition->sub_blocks == 1)
        return OUTCOME_OK;
    int status = make_room(coder, &whole, 0);
    if (status != FRESHET_OK)
        return codec_failure(&whole, status);
    enum outcome outcome = body_read(body, whole.first_slot, whole.k, coder->symbols.bytes);
    return outcome == OUTCOME_OK ? store_whole(coder, &whole) : outcome;
}

/* Decoding. In the buffer, the block's own slots are followed by the symbols from spare slots. */

static int by_slot(const void *one, const void *other)
{
    const struct placement *a = one;
    const struct placement *b = other;
    return (a->slot > b->slot) - (a->slot < b->slot);
}

static bool is_inside(const struct body_block *block, const struct placement *symbol)
{
    return symbol->slot - block->first_slot < block->k;
}

static int plan(struct coder *coder, const struct body_block *block,
                const struct placement *symbols, size_t count)
{
    size_t spares = 0;
    for (size_t i = 0; i < count; i++)
        spares += !is_inside(block, &symbols[i]);
    int status = make_room(coder, block, spares);
    if (status == FRESHET_OK)
        status = take_codec(coder, block->body->code, true);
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

static enum outcome load(struct coder *coder, const struct body_block *block,
                         const struct placement *symbols, size_t count)
{
    uint8_t *spare = coder->symbols.bytes + block->k * block->symbol_size;
    enum outcome outcome =
        body_read(block->body, block->first_slot, block->k, coder->symbols.bytes);
    for (size_t i = 0; i < count && outcome == OUTCOME_OK; i++) {
        if (!is_inside(block, &symbols[i])) {
            outcome = body_read(block->body, symbols[i].slot, 1, spare);
            spare += block->symbol_size;
        }
    }
    return outcome;
}

/* Writes the gaps between the source symbols that were in their own slots all along. */
static enum outcome store_changes(struct coder *coder, const struct body_block *block,
                                  const struct placement *symbols, size_t count)
{
    const uint8_t *bytes = coder->symbols.bytes;
    enum outcome outcome = OUTCOME_OK;
    size_t gap = 0;
    for (size_t i = 0; i <= count && outcome == OUTCOME_OK; i++) {
        size_t end = i < count ? symbols[i].esi : block->k;
        if (i < count && (end >= block->k || symbols[i].slot != block->first_slot + end))
            continue;
        if (end > gap)
            outcome = body_write(block->body, block->first_slot + gap, end - gap,
                                 bytes + gap * block->symbol_size);
        gap = end + 1;
    }
    return outcome == OUTCOME_OK ? body_note_block(block->body, block->number, bytes) : outcome;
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

enum outcome coder_decode(struct coder *coder, struct body *body, struct placement *symbols,
                          size_t count, uint32_t *lacking)
{
    struct body_block block = block_of(body, symbols[0].block);
    sort_by_slot(symbols, count);
    int status = plan(coder, &block, symbols, count);
    *lacking = status == FRESHET_NEED_MORE ? freshet_decoder_lacking(coder->decoder) : 0;
    if (status != FRESHET_OK)
        return status == FRESHET_NEED_MORE ? OUTCOME_OK : codec_failure(&block, status);

    enum outcome outcome = load(coder, &block, symbols, count);
    if (outcome != OUTCOME_OK)
        return outcome;
    status = freshet_decoder_decode(coder->decoder, coder->symbols.bytes);
    if (status != FRESHET_OK)
        return codec_failure(&block, status);
    if (block.partition->sub_blocks > 1 || !freshet_code_is_systematic(body->code))
        return store_whole(coder, &block);
    return store_changes(coder, &block, symbols, count);
}

/* Auditing */

static enum outcome load_finished(struct coder *coder, const struct body_block *block)
{
    bool reorders = block->partition->sub_blocks > 1;
    uint8_t *bytes = reorders ? coder->reordered.bytes : coder->symbols.bytes;
    enum outcome outcome = body_read(block->body, block->first_slot, block->k, bytes);
    if (outcome == OUTCOME_OK && reorders)
        freshet_partition_to_symbols(block->partition, block->k, bytes, coder->symbols.bytes);
    return outcome;
}

enum outcome coder_audit(struct coder *coder, struct body *body, uint32_t block, uint32_t esi,
                         const uint8_t *symbol, bool *agrees)
{
    struct body_block whole = block_of(body, block);
    int status = make_room(coder, &whole, 1);
    if (status == FRESHET_OK)
        status = take_codec(coder, body->code, false);
    if (status != FRESHET_OK)
        return codec_failure(&whole, status);
    enum outcome outcome = load_finished(coder, &whole);
    if (outcome != OUTCOME_OK)
        return outcome;

    uint8_t *made = coder->symbols.bytes + whole.k * whole.symbol_size;
    status = freshet_encoder_load(coder->encoder, whole.k, whole.symbol_size, coder->symbols.bytes);
    if (status != FRESHET_OK)
        return codec_failure(&whole, status);
    *agrees = freshet_encoder_symbol(coder->encoder, esi, made) == FRESHET_OK &&
              memcmp(made, symbol, whole.symbol_size) == 0;
    return OUTCOME_OK;
}
