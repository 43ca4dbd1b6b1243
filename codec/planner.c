#include "codec/planner.h"

#include <assert.h>

enum {
    MAX_ATTEMPTS = 1000
};

static int status_of(bool had_memory)
{
    return had_memory ? FRESHET_OK : FRESHET_ERROR_MEMORY;
}

void planner_free(struct planner *planner)
{
    for (size_t i = 0; i < PLANNER_PRECODES; i++)
        precode_free(&planner->precodes[i]);
    rows_free(&planner->binary);
    rows_free(&planner->weighted);
    peel_free(&planner->peel);
    dense_free(&planner->dense);
}

static int build_precode(struct planner *planner, struct precode *precode, uint32_t k)
{
    planner->precode = precode;
    for (uint32_t attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
        int status = precode_build(precode, planner->code, k, attempt);
        if (status == FRESHET_OK && planner->code->type->searches)
            status = planner_run_on_source(planner);
        if (status != FRESHET_NEED_MORE)
            return status;
    }
    return FRESHET_ERROR_BLOCK_LENGTH;
}

int planner_select(struct planner *planner, uint32_t k)
{
    for (size_t i = 0; i < PLANNER_PRECODES; i++) {
        planner->precode = &planner->precodes[i];
        if (planner->precode->shape.k == k)
            return FRESHET_OK;
    }
    struct precode *precode = &planner->precodes[planner->next_evicted++ % PLANNER_PRECODES];
    int status = build_precode(planner, precode, k);
    if (status != FRESHET_OK)
        precode->shape.k = 0;
    return status;
}

static bool copy_static_rows(struct rows *rows, const struct rows *from)
{
    rows_clear(rows);
    if (from->count == 0)
        return true;
    if (!rows_reserve(rows, from->count, from->term_count))
        return false;
    memcpy(rows->at, from->at, from->count * sizeof *from->at);
    memcpy(rows->terms, from->terms, from->term_count * sizeof *from->terms);
    rows->count = from->count;
    rows->term_count = from->term_count;
    return true;
}

int planner_start(struct planner *planner, struct solver_options options)
{
    const struct code_shape *shape = &planner->precode->shape;
    uint32_t guesses = PLANNER_MAX_INACTIVATIONS;
    if (options.method == SOLVER_METHOD_A) {
        guesses = 0;
    } else if (options.method == SOLVER_METHOD_B) {
        guesses = options.guesses ? options.guesses : SOLVER_DEFAULT_GUESSES;
        options.strategy = SOLVER_GREEDY;
    }
    planner->permanently_inactive = guesses ? shape->inactive : 0;
    planner->slot_count = precode_first_input(planner->precode);
    planner->is_dense = false;
    planner->spare_used = planner->weighted_used = 0;
    planner->weighted.weighted = true;
    rows_clear(&planner->weighted);
    return status_of(copy_static_rows(&planner->binary, &planner->precode->rows) &&
                     peel_start(&planner->peel, &planner->binary, shape->columns,
                                planner->permanently_inactive, guesses, options.strategy));
}

static int add_source(struct planner *planner, uint32_t index, uint32_t *slot)
{
    if (planner->code->type->source_is_column && peel_give(&planner->peel, index)) {
        *slot = index;
        return FRESHET_OK;
    }
    *slot = planner->slot_count++;
    return status_of(precode_add_source_row(planner->precode, index, *slot, &planner->binary,
                                            &planner->weighted));
}

int planner_add(struct planner *planner, uint32_t esi, uint32_t *slot)
{
    if (planner->code->type->systematic && esi < planner->precode->shape.k)
        return add_source(planner, esi, slot);
    *slot = planner->slot_count++;
    return status_of(
        precode_add_row(planner->precode, esi, *slot, &planner->binary, &planner->weighted));
}

static bool run_dense(struct planner *planner)
{
    struct dense *dense = &planner->dense;
    const struct index_list *spare = &planner->peel.spare;
    bool is_first = !planner->is_dense;
    uint32_t first_spare = planner->spare_used;
    uint32_t first_weighted = planner->weighted_used;
    planner->is_dense = true;
    planner->spare_used = spare->count;
    planner->weighted_used = planner->weighted.count;

    if (is_first && !dense_start(dense, planner->kernels, &planner->peel, planner->slot_count))
        return false;
    return dense_add_binary(dense, &planner->binary, spare->at + first_spare,
                            spare->count - first_spare) &&
           (!is_first || dense_add_hdpc(dense, planner->precode)) &&
           dense_add_weighted(dense, &planner->weighted, first_weighted);
}

int planner_run(struct planner *planner)
{
    if (!peel_run(&planner->peel))
        return FRESHET_ERROR_MEMORY;
    if (planner->peel.active)
        return FRESHET_NEED_MORE;
    if (!run_dense(planner))
        return FRESHET_ERROR_MEMORY;
    assert(planner->dense.rank <= planner->dense.size);
    return planner->dense.rank == planner->dense.size ? FRESHET_OK : FRESHET_NEED_MORE;
}

int planner_run_on_source(struct planner *planner)
{
    /* This plan serves many blocks, so fewer inactivations are worth a longer search. */
    int status = planner_start(planner, (struct solver_options){.strategy = SOLVER_COMPONENT});
    for (uint32_t i = 0, slot; status == FRESHET_OK && i < planner->precode->shape.k; i++)
        status = add_source(planner, i, &slot);
    return status == FRESHET_OK ? planner_run(planner) : status;
}
