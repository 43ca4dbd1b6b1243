/* Collects symbols, hands them to the planner when there may be enough, and rebuilds the block. */
#include <stdlib.h>

#include "codec/rebuild.h"

struct freshet_decoder {
    struct solver_options options, next_options;
    uint32_t esi_count; /* 0 without a block */
    struct reception reception;

    struct planner planner;
    bool is_planning;
    uint32_t planned; /* how many of the inputs the planner has */

    struct rebuild rebuild;
};

static void reception_start(struct reception *reception, uint32_t k, size_t symbol_size,
                            bool systematic)
{
    for (uint32_t i = 0; i < reception->count; i++)
        reception->esis[reception->inputs[i].esi / 64] = 0;
    reception->count = reception->source_count = 0;
    reception->k = k;
    reception->symbol_size = symbol_size;
    reception->source_esis = systematic ? k : 0;
}

static void reception_free(struct reception *reception)
{
    buffer_free(reception->inputs);
    buffer_free(reception->esis);
}

static bool cover_esi(struct reception *reception, uint32_t esi)
{
    if (!BUFFER_GROW(reception->esis, esi / 64 + 1))
        return false;
    while (reception->esi_words <= esi / 64)
        reception->esis[reception->esi_words++] = 0;
    return true;
}

/* Returns a freshet_status. */
static int reception_add(struct reception *reception, uint32_t esi, const void *symbol)
{
    if (reception_has(reception, esi))
        return FRESHET_ERROR_ESI_DUPLICATE;
    if (!cover_esi(reception, esi) || !BUFFER_GROW(reception->inputs, reception->count + 1))
        return FRESHET_ERROR_MEMORY;
    reception->esis[esi / 64] |= (uint64_t)1 << esi % 64;
    reception->inputs[reception->count++] = (struct input){.symbol = symbol, .esi = esi};
    reception->source_count += esi < reception->source_esis;
    return FRESHET_OK;
}

int freshet_decoder_new(struct freshet_decoder **decoder, const struct freshet_code *code)
{
    *decoder = calloc(1, sizeof **decoder);
    if (!*decoder)
        return FRESHET_ERROR_MEMORY;
    (*decoder)->planner.code = code;
    (*decoder)->planner.kernels = kernels_at(0);
    return FRESHET_OK;
}

void freshet_decoder_free(struct freshet_decoder *decoder)
{
    if (!decoder)
        return;
    reception_free(&decoder->reception);
    planner_free(&decoder->planner);
    rebuild_free(&decoder->rebuild);
    free(decoder);
}

void decoder_set_kernels(struct freshet_decoder *decoder, const struct kernels *kernels)
{
    decoder->planner.kernels = kernels;
}

void decoder_set_options(struct freshet_decoder *decoder, struct solver_options options)
{
    decoder->next_options = options;
}

uint32_t decoder_inactivations(const struct freshet_decoder *decoder)
{
    const struct planner *planner = &decoder->planner;
    return decoder->is_planning ? planner->peel.inactive.count - planner->permanently_inactive : 0;
}

int freshet_decoder_start(struct freshet_decoder *decoder, uint32_t k, size_t symbol_size)
{
    const struct freshet_code *code = decoder->planner.code;
    int status = code_check_block(code, k, symbol_size);
    decoder->esi_count = status == FRESHET_OK ? freshet_code_esi_count(code, k) : 0;
    decoder->options = decoder->next_options;
    decoder->is_planning = false;
    reception_start(&decoder->reception, k, symbol_size, code->type->systematic);
    return status;
}

int freshet_decoder_add(struct freshet_decoder *decoder, uint32_t esi, const void *symbol)
{
    if (!decoder->esi_count)
        return FRESHET_ERROR_NO_BLOCK;
    if (esi >= decoder->esi_count)
        return FRESHET_ERROR_ESI_RANGE;
    return reception_add(&decoder->reception, esi, symbol);
}

static int begin_planning(struct freshet_decoder *decoder)
{
    decoder->planned = 0;
    int status = planner_select(&decoder->planner, decoder->reception.k);
    return status == FRESHET_OK ? planner_start(&decoder->planner, decoder->options) : status;
}

static int continue_planning(struct freshet_decoder *decoder)
{
    int status = decoder->is_planning ? FRESHET_OK : begin_planning(decoder);
    while (status == FRESHET_OK && decoder->planned < decoder->reception.count) {
        struct input *input = &decoder->reception.inputs[decoder->planned++];
        status = planner_add(&decoder->planner, input->esi, &input->slot);
    }
    if (status == FRESHET_OK)
        status = planner_run(&decoder->planner);
    decoder->is_planning = status >= 0;
    return status;
}

static bool has_all_source(const struct freshet_decoder *decoder)
{
    return decoder->reception.source_count == decoder->reception.k;
}

int freshet_decoder_plan(struct freshet_decoder *decoder)
{
    if (!decoder->esi_count)
        return FRESHET_ERROR_NO_BLOCK;
    if (decoder->reception.count < decoder->reception.k)
        return FRESHET_NEED_MORE;
    return has_all_source(decoder) ? FRESHET_OK : continue_planning(decoder);
}

uint32_t freshet_decoder_lacking(const struct freshet_decoder *decoder)
{
    const struct reception *reception = &decoder->reception;
    const struct planner *planner = &decoder->planner;
    if (!decoder->esi_count || has_all_source(decoder))
        return 0;
    if (reception->count < reception->k)
        return reception->k - reception->count;
    if (!decoder->is_planning)
        return 0;
    uint32_t lacking = planner->is_dense ? planner->dense.size - planner->dense.rank : 1;
    return lacking - (uint32_t)min_size(lacking, reception->count - decoder->planned);
}

/* Writes all the source symbols, or with `known` only those that are determined. */
static int write_block(struct freshet_decoder *decoder, uint8_t *block, bool *known)
{
    struct rebuild *rebuild = &decoder->rebuild;
    if (!rebuild_prepare(rebuild, &decoder->reception, &decoder->planner) ||
        (known && !rebuild_keep_known(rebuild, known)) || !rebuild_write(rebuild, block))
        return FRESHET_ERROR_MEMORY;
    if (rebuild_overwrote_input(rebuild, block, known))
        decoder->esi_count = 0;
    return known ? FRESHET_NEED_MORE : FRESHET_OK;
}

int freshet_decoder_decode(struct freshet_decoder *decoder, void *block)
{
    int status = freshet_decoder_plan(decoder);
    return status == FRESHET_OK ? write_block(decoder, block, NULL) : status;
}

int freshet_decoder_decode_partial(struct freshet_decoder *decoder, void *block, bool *known)
{
    int status = freshet_decoder_plan(decoder);
    bool is_early = status == FRESHET_NEED_MORE && decoder->reception.count < decoder->reception.k;
    if (is_early)
        status = continue_planning(decoder);
    if (status < 0)
        return status;

    memset(known, true, decoder->reception.k * sizeof *known);
    status = write_block(decoder, block, status == FRESHET_OK ? NULL : known);
    if (is_early) /* it inactivated far more than a later plan will need */
        decoder->is_planning = false;
    return status;
}
