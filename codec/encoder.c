/* Solves for the columns with the source symbols as inputs, and then sums the row of any ESI. */
#include "codec/schedule.h"

#include <stdlib.h>

struct freshet_encoder {
    struct planner planner;

    /* The schedule depends on K alone, so each of the planner's precodes has one beside it. */
    struct plan {
        uint32_t k;
        struct schedule schedule;
    } plans[PLANNER_PRECODES];

    const uint8_t *block; /* NULL until one is loaded */
    size_t symbol_size;
    uint32_t esi_count;

    uint8_t **slots;
    uint8_t *symbols;             /* for the slots that are not source symbols */
    struct rows binary, weighted; /* the row being summed */
};

int freshet_encoder_new(struct freshet_encoder **encoder, const struct freshet_code *code)
{
    *encoder = calloc(1, sizeof **encoder);
    if (!*encoder)
        return FRESHET_ERROR_MEMORY;
    (*encoder)->planner.code = code;
    (*encoder)->planner.kernels = kernels_at(0);
    (*encoder)->weighted.weighted = true;
    return FRESHET_OK;
}

void freshet_encoder_free(struct freshet_encoder *encoder)
{
    if (!encoder)
        return;
    planner_free(&encoder->planner);
    for (size_t i = 0; i < PLANNER_PRECODES; i++)
        schedule_free(&encoder->plans[i].schedule);
    buffer_free(encoder->slots);
    buffer_free(encoder->symbols);
    rows_free(&encoder->binary);
    rows_free(&encoder->weighted);
    free(encoder);
}

void encoder_set_kernels(struct freshet_encoder *encoder, const struct kernels *kernels)
{
    encoder->planner.kernels = kernels;
}

static struct plan *selected_plan(struct freshet_encoder *encoder)
{
    return &encoder->plans[encoder->planner.precode - encoder->planner.precodes];
}

static int select_plan(struct freshet_encoder *encoder, uint32_t k)
{
    int status = planner_select(&encoder->planner, k);
    struct plan *plan = selected_plan(encoder);
    if (status != FRESHET_OK || plan->k == k)
        return status;

    plan->k = 0;
    status = planner_run_on_source(&encoder->planner);
    if (status != FRESHET_OK)
        return status == FRESHET_NEED_MORE ? FRESHET_ERROR_BLOCK_LENGTH : status;
    if (!schedule_build(&plan->schedule, &encoder->planner, NULL, 0))
        return FRESHET_ERROR_MEMORY;
    plan->k = k;
    return FRESHET_OK;
}

/* The slot after the inputs, where freshet_encoder_symbol() writes. */
static uint32_t output_slot(const struct precode *precode)
{
    return precode_first_input(precode) + precode->shape.k;
}

static bool bind_slots(struct freshet_encoder *encoder, const uint8_t *block, size_t symbol_size)
{
    const struct precode *precode = encoder->planner.precode;
    const struct code_shape *shape = &precode->shape;
    uint32_t first_input = precode_first_input(precode);
    uint32_t given = 0;
    if (shape->code->type->source_is_column)
        given = (uint32_t)min_size(shape->k, shape->columns - shape->inactive);

    /* An odd number of lines spreads each strip over all the sets of a cache. */
    size_t stride = (divide_up(symbol_size, CACHE_LINE) | 1) * CACHE_LINE;
    if (!BUFFER_RESERVE(encoder->slots, output_slot(precode) + 1) ||
        !buffer_fit(&encoder->symbols, first_input - given, stride, false))
        return false;

    for (uint32_t i = 0; i < shape->k; i++) /* no schedule writes to an input */
        encoder->slots[i < given ? i : first_input + i - given] =
            (uint8_t *)block + i * symbol_size;
    for (uint32_t slot = given; slot < first_input; slot++)
        encoder->slots[slot] = encoder->symbols + (slot - given) * stride;
    memset(encoder->slots[precode_zero_slot(precode)], 0, symbol_size);
    return true;
}

static void solve(struct freshet_encoder *encoder)
{
    const struct kernels *kernels = encoder->planner.kernels;
    size_t size = encoder->symbol_size;
    struct strip strip =
        kernels_first_strip(kernels, encoder->planner.precode->shape.columns, size);
    for (strip.slots = encoder->slots; strip.width; strip_advance(&strip, size))
        schedule_run(&selected_plan(encoder)->schedule, kernels, strip);
}

int freshet_encoder_load(struct freshet_encoder *encoder, uint32_t k, size_t symbol_size,
                         const void *block)
{
    encoder->block = NULL;
    int status = code_check_block(encoder->planner.code, k, symbol_size);
    if (status == FRESHET_OK)
        status = select_plan(encoder, k);
    if (status != FRESHET_OK)
        return status;
    if (!bind_slots(encoder, block, symbol_size))
        return FRESHET_ERROR_MEMORY;

    encoder->block = block;
    encoder->symbol_size = symbol_size;
    encoder->esi_count = freshet_code_esi_count(encoder->planner.code, k);
    solve(encoder);
    return FRESHET_OK;
}

int freshet_encoder_symbol(struct freshet_encoder *encoder, uint32_t esi, void *symbol)
{
    if (!encoder->block)
        return FRESHET_ERROR_NO_BLOCK;
    if (esi >= encoder->esi_count)
        return FRESHET_ERROR_ESI_RANGE;
    const struct precode *precode = encoder->planner.precode;
    if (esi < precode->shape.k && encoder->planner.code->type->systematic) {
        memmove(symbol, encoder->block + esi * encoder->symbol_size, encoder->symbol_size);
        return FRESHET_OK;
    }

    rows_clear(&encoder->binary);
    rows_clear(&encoder->weighted);
    if (!precode_add_row(precode, esi, output_slot(precode), &encoder->binary, &encoder->weighted))
        return FRESHET_ERROR_MEMORY;
    encoder->slots[output_slot(precode)] = symbol;
    const struct rows *row = encoder->binary.count ? &encoder->binary : &encoder->weighted;
    kernels_run(encoder->planner.kernels, row, encoder->slots, encoder->symbol_size);
    return FRESHET_OK;
}
