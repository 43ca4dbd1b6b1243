#include "codec/rebuild.h"

enum {
    PROBE_SIZE = 16
};

/* The source symbols have the slots after the planner's. */
static uint32_t first_output(const struct rebuild *rebuild)
{
    return rebuild->planner->slot_count;
}

bool rebuild_prepare(struct rebuild *rebuild, const struct reception *reception,
                     const struct planner *planner)
{
    struct rows *binary = &rebuild->missing[0];
    struct rows *weighted = &rebuild->missing[1];
    rebuild->reception = reception;
    rebuild->planner = planner;
    rebuild->solves = reception->source_count < reception->k;
    rows_clear(binary);
    rows_clear(weighted);
    weighted->weighted = true;
    if (!rebuild->solves)
        return true;

    if (!rows_reserve(binary, 0, 0) || !rows_reserve(weighted, 0, 0)) /* an empty one runs too */
        return false;
    for (uint32_t i = 0; i < reception->k; i++)
        if (!reception_has_source(reception, i) &&
            !precode_add_source_row(planner->precode, i, first_output(rebuild) + i, binary,
                                    weighted))
            return false;
    return BUFFER_RESERVE(rebuild->slots, first_output(rebuild) + reception->k) &&
           schedule_build(&rebuild->schedule, planner, rebuild->missing, 2);
}

void rebuild_free(struct rebuild *rebuild)
{
    schedule_free(&rebuild->schedule);
    rows_free(&rebuild->missing[0]);
    rows_free(&rebuild->missing[1]);
    buffer_free(rebuild->moves);
    buffer_free(rebuild->slots);
    buffer_free(rebuild->scratch);
}

static void sum_missing(const struct rebuild *rebuild, struct strip strip)
{
    rebuild->planner->kernels->sum(&rebuild->missing[0], strip);
    rebuild->planner->kernels->weighted_sum(&rebuild->missing[1], strip);
}

/* Partial recovery */

static void fill_with_noise(uint8_t *bytes, size_t size)
{
    uint64_t state = 0;
    for (size_t i = 0; i < size; i++) {
        state = state * 6364136223846793005 + 1442695040888963407;
        bytes[i] = (uint8_t)(state >> 56);
    }
}

static void keep_rows_that_are_zero(struct rebuild *rebuild, struct rows *rows, bool *known)
{
    static const uint8_t zeros[PROBE_SIZE];
    uint32_t kept = 0;
    for (uint32_t i = 0; i < rows->count; i++) {
        struct row row = rows->at[i];
        if (memcmp(rebuild->slots[row.slot], zeros, PROBE_SIZE) == 0)
            rows->at[kept++] = row;
        else
            known[row.slot - first_output(rebuild)] = false;
    }
    rows->count = kept;
}

/* Decodes inputs of zeros, with noise in the columns that have no pivot. A symbol that depends on
 * those is noise too, and passes for zero once in 2^128 times. */
bool rebuild_keep_known(struct rebuild *rebuild, bool *known)
{
    const struct reception *reception = rebuild->reception;
    size_t slot_count = first_output(rebuild) + reception->k;
    if (!BUFFER_RESERVE(rebuild->scratch, slot_count * PROBE_SIZE))
        return false;
    fill_with_noise(rebuild->scratch, slot_count * PROBE_SIZE);
    for (size_t slot = 0; slot < slot_count; slot++)
        rebuild->slots[slot] = rebuild->scratch + slot * PROBE_SIZE;
    memset(rebuild->slots[precode_zero_slot(rebuild->planner->precode)], 0, PROBE_SIZE);
    for (uint32_t i = 0; i < reception->count; i++)
        memset(rebuild->slots[reception->inputs[i].slot], 0, PROBE_SIZE);

    struct strip strip = {.slots = rebuild->slots, .width = PROBE_SIZE};
    schedule_run(&rebuild->schedule, rebuild->planner->kernels, strip);
    sum_missing(rebuild, strip);
    keep_rows_that_are_zero(rebuild, &rebuild->missing[0], known);
    keep_rows_that_are_zero(rebuild, &rebuild->missing[1], known);
    return true;
}

/* Writing */

static bool is_inside(const struct reception *reception, const uint8_t *block, const uint8_t *at)
{
    return (uintptr_t)at - (uintptr_t)block < reception->k * reception->symbol_size;
}

/* In the block, but not in its own place. */
static bool is_misplaced(const struct reception *reception, const uint8_t *block,
                         struct input input)
{
    return is_inside(reception, block, input.symbol) &&
           (input.esi >= reception->source_esis ||
            input.symbol != block + input.esi * reception->symbol_size);
}

static bool list_moves(struct rebuild *rebuild, uint8_t *block)
{
    const struct reception *reception = rebuild->reception;
    if (!BUFFER_RESERVE(rebuild->moves, reception->source_count))
        return false;
    rebuild->move_count = 0;
    for (uint32_t i = 0; i < reception->count; i++) {
        struct input input = reception->inputs[i];
        if (is_misplaced(reception, block, input) && input.esi < reception->source_esis)
            rebuild->moves[rebuild->move_count++] =
                (struct move){input.symbol, block + input.esi * reception->symbol_size};
    }
    return true;
}

static uint32_t work_slot_count(const struct rebuild *rebuild)
{
    return rebuild->solves ? precode_first_input(rebuild->planner->precode) : 0;
}

/* A strip for each slot that is neither an input nor an output, and one for each move. */
static bool bind_scratch(struct rebuild *rebuild, size_t width)
{
    const struct peel *peel = &rebuild->planner->peel;
    uint32_t work_slots = work_slot_count(rebuild);
    if (!buffer_fit(&rebuild->scratch, work_slots + rebuild->move_count, width, false))
        return false;

    uint8_t *next = rebuild->scratch;
    for (uint32_t slot = 0; slot < work_slots; slot++) {
        rebuild->slots[slot] = next;
        next += slot >= peel->columns || peel->states[slot] != COLUMN_GIVEN ? width : 0;
    }
    if (rebuild->solves)
        memset(rebuild->slots[precode_zero_slot(rebuild->planner->precode)], 0, width);
    rebuild->stash = next;
    return true;
}

static void bind_strip(struct rebuild *rebuild, uint8_t *block, size_t offset)
{
    const struct reception *reception = rebuild->reception;
    for (uint32_t i = 0; i < reception->count; i++) /* no schedule writes to an input */
        rebuild->slots[reception->inputs[i].slot] = (uint8_t *)reception->inputs[i].symbol + offset;
    uint8_t **outputs = rebuild->slots + first_output(rebuild);
    for (size_t i = 0; i < reception->k; i++)
        outputs[i] = block + i * reception->symbol_size + offset;
}

static void write_strip(struct rebuild *rebuild, uint8_t *block, struct strip strip)
{
    const struct move *moves = rebuild->moves;
    const struct move *end = moves + rebuild->move_count;
    struct strip bound = {rebuild->slots, 0, strip.width, strip.prefetch};
    if (rebuild->solves) {
        bind_strip(rebuild, block, strip.offset);
        schedule_run(&rebuild->schedule, rebuild->planner->kernels, bound);
    }
    uint8_t *stash = rebuild->stash;
    for (const struct move *move = moves; move < end; move++, stash += strip.width)
        memcpy(stash, move->from + strip.offset, strip.width);
    if (rebuild->solves)
        sum_missing(rebuild, bound);
    stash = rebuild->stash;
    for (const struct move *move = moves; move < end; move++, stash += strip.width)
        memcpy(move->to + strip.offset, stash, strip.width);
}

static void copy_outer_symbols(const struct reception *reception, uint8_t *block)
{
    for (uint32_t i = 0; i < reception->count; i++) {
        struct input input = reception->inputs[i];
        if (input.esi < reception->source_esis && !is_inside(reception, block, input.symbol))
            memcpy(block + input.esi * reception->symbol_size, input.symbol,
                   reception->symbol_size);
    }
}

bool rebuild_write(struct rebuild *rebuild, uint8_t *block)
{
    if (!list_moves(rebuild, block))
        return false;
    size_t size = rebuild->reception->symbol_size;
    struct strip strip = kernels_first_strip(rebuild->planner->kernels,
                                             work_slot_count(rebuild) + rebuild->move_count, size);
    if (!bind_scratch(rebuild, divide_up(strip.width, CACHE_LINE) * CACHE_LINE))
        return false;
    for (; strip.width; strip_advance(&strip, size))
        write_strip(rebuild, block, strip);
    copy_outer_symbols(rebuild->reception, block);
    return true;
}

bool rebuild_overwrote_input(const struct rebuild *rebuild, const uint8_t *block, const bool *known)
{
    const struct reception *reception = rebuild->reception;
    for (uint32_t i = 0; i < reception->count; i++) {
        struct input input = reception->inputs[i];
        if (is_misplaced(reception, block, input) &&
            (!known || known[(size_t)(input.symbol - block) / reception->symbol_size]))
            return true;
    }
    return false;
}
