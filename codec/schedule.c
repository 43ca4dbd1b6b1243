#include "codec/schedule.h"

#include "codec/gf256.h"

/* Which columns are needed */

static void need_terms(bool *needed, const struct peel *peel, const uint32_t *terms, uint32_t start,
                       uint32_t end)
{
    for (uint32_t term = start, columns = peel->columns; term < end; term++)
        needed[min_size(terms[term], columns)] = true;
}

static void need_ancestors(bool *needed, const struct peel *peel)
{
    for (uint32_t i = peel->triangle.count; i-- > 0;) {
        struct row row = peel->triangle.at[i];
        if (needed[row.slot])
            need_terms(needed, peel, peel->triangle.terms, row.start, row.end);
    }
}

static bool uses_hdpc(const struct dense *dense)
{
    for (uint32_t i = dense->binary_rank; i < dense->rank; i++)
        if (!dense->pivots[i].list)
            return true;
    return false;
}

static void need_for_dense(bool *needed, const struct peel *peel, const struct dense *dense)
{
    bool need_all = uses_hdpc(dense);
    memset(needed, need_all, peel->columns + 1);
    if (need_all)
        return;
    for (uint32_t i = 0; i < dense->rank; i++) {
        const struct rows *list = dense->pivots[i].list;
        struct row row = list->at[dense->pivots[i].row];
        need_terms(needed, peel, list->terms, row.start, row.end);
    }
    need_ancestors(needed, peel);
}

static uint32_t count_ones(const uint64_t *bits, uint32_t words)
{
    uint32_t ones = 0;
    for (uint32_t word = 0; word < words; word++)
        ones += (uint32_t)__builtin_popcountll(bits[word]);
    return ones;
}

/*
 * In place of summing its row again, a column from the first pass can be corrected by the inactive
 * columns that it depends on. Those are about half of all, so it pays for the longest rows.
 */
static bool prefers_correction(const struct dense *dense, struct row row)
{
    uint32_t cost = row.end - row.start;
    return cost > dense->size / 3 &&
           cost > 1 + count_ones(dense_column_bits(dense, row.slot), dense->words);
}

/* On entry, `needed` marks the columns of the first pass. */
static void need_for_wanted(struct schedule *schedule, const struct peel *peel,
                            const struct dense *dense, const struct rows *wanted, size_t lists)
{
    bool *needed = schedule->needed, *is_corrected = schedule->is_corrected;
    memcpy(is_corrected, needed, peel->columns);
    memset(needed, lists == 0, peel->columns + 1);
    for (size_t i = 0; i < lists; i++)
        need_terms(needed, peel, wanted[i].terms, 0, wanted[i].term_count);

    for (uint32_t i = peel->triangle.count; i-- > 0;) {
        struct row row = peel->triangle.at[i];
        if (!needed[row.slot])
            continue;
        is_corrected[row.slot] = is_corrected[row.slot] && prefers_correction(dense, row);
        if (!is_corrected[row.slot] && lists > 0)
            need_terms(needed, peel, peel->triangle.terms, row.start, row.end);
    }
}

/* The passes over the triangle */

static void add_terms_but_inactive(struct rows *program, const struct peel *peel,
                                   const uint32_t *terms, struct row row)
{
    const uint8_t *states = peel->states;
    uint32_t *tail = rows_tail(program);
    uint32_t count = 0;
    for (uint32_t term = row.start, columns = peel->columns; term < row.end; term++) {
        tail[count] = terms[term];
        count += states[min_size(terms[term], columns)] != COLUMN_INACTIVE;
    }
    program->term_count += count;
}

static void add_first_pass(struct rows *program, const struct peel *peel, const bool *needed)
{
    for (uint32_t i = 0; i < peel->triangle.count; i++) {
        struct row row = peel->triangle.at[i];
        if (needed[row.slot]) {
            add_terms_but_inactive(program, peel, peel->triangle.terms, row);
            rows_close(program, row.slot);
        }
    }
}

static void add_inactive_terms(struct rows *program, const struct dense *dense,
                               const uint64_t *bits, uint32_t from, uint32_t end)
{
    const uint32_t *inactive = dense->peel->inactive.at;
    uint32_t *tail = rows_tail(program);
    uint32_t count = 0;
    for (; from < end; from = (from | 63) + 1) {
        uint64_t ones = bits[from / 64] >> from % 64;
        if (end - from < 64)
            ones &= ((uint64_t)1 << (end - from)) - 1;
        for (; ones; ones &= ones - 1)
            tail[count++] = inactive[from + (uint32_t)__builtin_ctzll(ones)];
    }
    program->term_count += count;
}

static void add_second_pass(struct schedule *schedule, const struct peel *peel,
                            const struct dense *dense)
{
    struct rows *program = &schedule->backward;
    for (uint32_t i = 0; i < peel->triangle.count; i++) {
        struct row row = peel->triangle.at[i];
        if (!schedule->needed[row.slot])
            continue;
        if (schedule->is_corrected[row.slot]) {
            rows_add_term(program, row.slot);
            add_inactive_terms(program, dense, dense_column_bits(dense, row.slot), 0, dense->size);
        } else {
            uint32_t count = row.end - row.start;
            memcpy(rows_tail(program), peel->triangle.terms + row.start, count * sizeof(uint32_t));
            program->term_count += count;
        }
        rows_close(program, row.slot);
    }
}

/* The dense system, solved in the slots of the inactive columns */

static void add_bits(struct rows *program, const struct dense *dense, uint32_t pivot, uint32_t from,
                     uint32_t end)
{
    add_inactive_terms(program, dense, dense_bit_row(dense, pivot), from, end);
    rows_close(program, dense->peel->inactive.at[pivot]);
}

static void add_binary_lower(struct rows *program, const struct dense *dense)
{
    for (uint32_t i = 0; i < dense->binary_rank; i++) {
        struct dense_pivot pivot = dense->pivots[i];
        struct row row = pivot.list->at[pivot.row];
        rows_add_term(program, row.slot);
        add_terms_but_inactive(program, dense->peel, pivot.list->terms, row);
        add_bits(program, dense, pivot.index, 0, pivot.index);
    }
}

static void add_binary_upper(struct rows *program, const struct dense *dense)
{
    for (uint32_t i = dense->is_weighted ? dense->binary_rank : dense->size; i-- > 0;) {
        uint32_t position = dense->is_weighted ? dense->order[i] : i;
        if (dense->has_pivot[position])
            add_bits(program, dense, position, position, dense->size);
    }
}

static uint32_t column_at_index(const struct dense *dense, uint32_t index)
{
    return dense->peel->inactive.at[dense->order[index]];
}

static void add_right_hand_side(struct rows *program, const struct planner *planner,
                                struct dense_pivot pivot, uint8_t scale)
{
    if (!pivot.list) {
        const struct recurrence *hdpc = &planner->precode->hdpc;
        rows_add_weighted_term(program, hdpc->first_result + pivot.row, scale);
        if (planner->peel.states[hdpc->count + pivot.row] != COLUMN_INACTIVE)
            rows_add_weighted_term(program, hdpc->count + pivot.row, scale);
        return;
    }
    struct row row = pivot.list->at[pivot.row];
    rows_add_weighted_term(program, row.slot, scale);
    for (uint32_t term = row.start; term < row.end; term++) {
        uint32_t column = pivot.list->terms[term];
        uint8_t factor = gf256_mul(scale, rows_factor(pivot.list, term));
        if (planner->peel.states[column] != COLUMN_INACTIVE)
            rows_add_weighted_term(program, column, factor);
    }
}

static void add_weighted_lower(struct rows *program, const struct planner *planner,
                               const struct dense *dense)
{
    for (uint32_t i = dense->binary_rank; i < dense->rank; i++) {
        struct dense_pivot pivot = dense->pivots[i];
        const uint8_t *bytes = dense_byte_row(dense, pivot.index);
        uint8_t scale = gf256_inverse(bytes[pivot.index]);
        add_right_hand_side(program, planner, pivot, scale);
        for (uint32_t j = 0; j < pivot.index; j++)
            rows_add_weighted_term(program, column_at_index(dense, j), gf256_mul(scale, bytes[j]));
        rows_close(program, column_at_index(dense, pivot.index));
    }
}

static void add_weighted_upper(struct rows *program, const struct dense *dense)
{
    for (uint32_t i = dense->size; dense->is_weighted && i-- > dense->binary_rank;) {
        if (!dense->has_pivot[dense->order[i]])
            continue;
        const uint8_t *bytes = dense_byte_row(dense, i);
        for (uint32_t j = i; j < dense->size; j++)
            rows_add_weighted_term(program, column_at_index(dense, j), j == i ? 1 : bytes[j]);
        rows_close(program, column_at_index(dense, i));
    }
}

static bool copy_hdpc(struct recurrence *hdpc, const struct planner *planner)
{
    const struct recurrence *from = &planner->precode->hdpc;
    struct recurrence_step *steps = hdpc->steps;
    if (!BUFFER_RESERVE(steps, from->count))
        return false;
    *hdpc = *from;
    hdpc->steps = memcpy(steps, from->steps, from->count * sizeof *steps);
    for (uint32_t i = 0; i < planner->peel.inactive.count; i++)
        if (planner->peel.inactive.at[i] < hdpc->count)
            steps[planner->peel.inactive.at[i]].slot = precode_zero_slot(planner->precode);
    return true;
}

/* A row of the matrix is in each pass once at most, and so is a row of the dense system. */
static bool reserve(struct schedule *schedule, const struct planner *planner,
                    const struct dense *dense)
{
    size_t columns = planner->peel.columns;
    size_t row_size = dense->size + 1;
    size_t binary_terms = planner->binary.term_count + dense->binary_rank * row_size + 1;
    size_t weighted_rank = dense->rank - dense->binary_rank;
    size_t weighted_terms = weighted_rank * (row_size + 2) + 1;
    for (uint32_t i = dense->binary_rank; i < dense->rank; i++) {
        struct dense_pivot pivot = dense->pivots[i];
        if (pivot.list)
            weighted_terms += pivot.list->at[pivot.row].end - pivot.list->at[pivot.row].start;
    }

    rows_clear(&schedule->forward);
    rows_clear(&schedule->weighted);
    rows_clear(&schedule->backward);
    schedule->weighted.weighted = true;
    schedule->hdpc.count = 0;
    return BUFFER_RESERVE(schedule->needed, columns + 1) &&
           BUFFER_RESERVE(schedule->is_corrected, columns) &&
           rows_reserve(&schedule->forward, columns, binary_terms) &&
           rows_reserve(&schedule->weighted, 2 * weighted_rank, weighted_terms) &&
           rows_reserve(&schedule->backward, columns, binary_terms);
}

bool schedule_build(struct schedule *schedule, const struct planner *planner,
                    const struct rows *wanted, size_t lists)
{
    static const struct dense not_begun;
    const struct dense *dense = planner->is_dense ? &planner->dense : &not_begun;
    const struct peel *peel = &planner->peel;
    if (!reserve(schedule, planner, dense))
        return false;

    need_for_dense(schedule->needed, peel, dense);
    add_first_pass(&schedule->forward, peel, schedule->needed);
    add_binary_lower(&schedule->forward, dense);
    add_weighted_lower(&schedule->weighted, planner, dense);
    add_weighted_upper(&schedule->weighted, dense);
    add_binary_upper(&schedule->backward, dense);
    need_for_wanted(schedule, peel, dense, wanted, lists);
    add_second_pass(schedule, peel, dense);
    return !uses_hdpc(dense) || copy_hdpc(&schedule->hdpc, planner);
}

void schedule_free(struct schedule *schedule)
{
    rows_free(&schedule->forward);
    buffer_free(schedule->hdpc.steps);
    rows_free(&schedule->weighted);
    rows_free(&schedule->backward);
    buffer_free(schedule->needed);
    buffer_free(schedule->is_corrected);
}

void schedule_run(const struct schedule *schedule, const struct kernels *kernels,
                  struct strip strip)
{
    kernels->sum(&schedule->forward, strip);
    if (schedule->hdpc.count)
        kernels->recur(&schedule->hdpc, strip);
    kernels->weighted_sum(&schedule->weighted, strip);
    kernels->sum(&schedule->backward, strip);
}
