#include "codec/precode.h"

#include "codec/gf256.h"

/* A code lists its checks twice: first to be counted, and then to be stored. */
struct code_checks {
    struct row *rows;
    uint32_t *terms; /* NULL while counting */
};

void code_checks_add(struct code_checks *checks, uint32_t check, uint32_t column)
{
    uint32_t at = checks->rows[check].end++;
    if (checks->terms)
        checks->terms[at] = column;
}

/* Rewrites the list in place, without the columns that a row has an even number of times. */
static void cancel_pairs(struct rows *rows, uint32_t count, uint32_t *is_odd, uint32_t slot)
{
    for (uint32_t i = 0; i < count; i++) {
        struct row row = rows->at[i];
        for (uint32_t term = row.start; term < row.end; term++)
            is_odd[rows->terms[term]] ^= 1;
        for (uint32_t term = row.start; term < row.end; term++) {
            uint32_t column = rows->terms[term];
            if (is_odd[column])
                rows_add_term(rows, column);
            is_odd[column] = 0;
        }
        rows_close(rows, slot);
    }
}

static bool build_checks(struct precode *precode)
{
    const struct code_shape *shape = &precode->shape;
    struct rows *rows = &precode->rows;
    if (!rows_reserve(rows, shape->checks, 0) || !BUFFER_RESERVE(precode->scratch, shape->columns))
        return false;
    memset(rows->at, 0, shape->checks * sizeof *rows->at);
    shape->code->type->checks(shape, &(struct code_checks){rows->at, NULL});

    uint32_t total = 0;
    for (uint32_t i = 0; i < shape->checks; i++) {
        uint32_t size = rows->at[i].end;
        rows->at[i].start = rows->at[i].end = total;
        total += size;
    }
    if (!rows_reserve(rows, shape->checks, total))
        return false;
    shape->code->type->checks(shape, &(struct code_checks){rows->at, rows->terms});

    memset(precode->scratch, 0, shape->columns * sizeof *precode->scratch);
    cancel_pairs(rows, shape->checks, precode->scratch, precode_zero_slot(precode));
    return true;
}

static bool build_padding(struct precode *precode)
{
    const struct code_shape *shape = &precode->shape;
    struct rows *rows = &precode->rows;
    for (uint32_t i = 0; i < shape->padding; i++) {
        if (!rows_reserve(rows, 1, shape->columns))
            return false;
        struct code_row row = {.columns = rows_tail(rows)};
        shape->code->type->padding_row(shape, i, &row);
        rows->term_count += row.count;
        rows_close(rows, precode_zero_slot(precode));
    }
    return true;
}

static struct lanes lanes_times_alpha(struct lanes lanes)
{
    for (size_t h = 0; h < sizeof lanes.of; h++)
        lanes.of[h] = (uint8_t)(lanes.of[h] << 1 ^ (lanes.of[h] & 0x80 ? GF256_ALPHA_TO_8 : 0));
    return lanes;
}

/* Read backwards, the running sum gives each column's coefficients from those of the next. */
static void expand_hdpc(const struct recurrence *hdpc, struct lanes *lanes)
{
    uint32_t last = hdpc->count - 1;
    memset(lanes + last, 0, (1 + hdpc->rows) * sizeof *lanes);
    for (uint32_t h = 0; h < hdpc->rows; h++) {
        lanes[last].of[h] = gf256_alpha_to(h + hdpc->exponent);
        lanes[last + 1 + h].of[h] = 1;
    }
    for (uint32_t column = last; column-- > 0;) {
        lanes[column] = lanes_times_alpha(lanes[column + 1]);
        lanes[column].of[hdpc->steps[column].rows[0]] ^= 1;
        lanes[column].of[hdpc->steps[column].rows[1]] ^= 1;
    }
}

static bool build_hdpc(struct precode *precode)
{
    const struct code_shape *shape = &precode->shape;
    struct recurrence *hdpc = &precode->hdpc;
    hdpc->count = shape->columns - shape->hdpc_rows;
    hdpc->rows = shape->hdpc_rows;
    hdpc->exponent = shape->hdpc_exponent;
    hdpc->first_result = precode_zero_slot(precode) + 1;
    if (!BUFFER_RESERVE(hdpc->steps, hdpc->count) ||
        !BUFFER_RESERVE(precode->hdpc_lanes, shape->columns))
        return false;

    for (uint32_t column = 0; column < hdpc->count; column++) {
        hdpc->steps[column] = (struct recurrence_step){.slot = column};
        if (column + 1 < hdpc->count)
            shape->code->type->hdpc_pair(shape, column, hdpc->steps[column].rows);
    }
    expand_hdpc(hdpc, precode->hdpc_lanes);
    return true;
}

int precode_build(struct precode *precode, const struct freshet_code *code, uint32_t k,
                  uint32_t attempt)
{
    struct code_shape *shape = &precode->shape;
    *shape = (struct code_shape){.code = code, .k = k, .attempt = attempt, .state = shape->state};
    int status = code->type->shape(shape);
    if (status != FRESHET_OK)
        return status;

    rows_clear(&precode->rows);
    bool built = (!shape->checks || build_checks(precode)) && build_padding(precode) &&
                 (!shape->hdpc_rows || build_hdpc(precode));
    return built ? FRESHET_OK : FRESHET_ERROR_MEMORY;
}

void precode_free(struct precode *precode)
{
    buffer_free(precode->shape.state);
    rows_free(&precode->rows);
    buffer_free(precode->hdpc.steps);
    buffer_free(precode->hdpc_lanes);
    buffer_free(precode->scratch);
}

static bool add_unit_row(struct rows *rows, uint32_t column, uint32_t slot)
{
    if (!rows_reserve(rows, 1, 1))
        return false;
    rows_add_term(rows, column);
    rows_close(rows, slot);
    return true;
}

bool precode_add_row(const struct precode *precode, uint32_t esi, uint32_t slot,
                     struct rows *binary, struct rows *weighted)
{
    const struct code_shape *shape = &precode->shape;
    if (!rows_reserve(binary, 1, shape->columns) || !rows_reserve(weighted, 1, shape->columns))
        return false;
    struct code_row row = {
        .columns = rows_tail(binary),
        .coefficients = weighted->factors + weighted->term_count,
    };
    shape->code->type->row(shape, esi, &row);

    if (row.weighted)
        memcpy(rows_tail(weighted), row.columns, row.count * sizeof *row.columns);
    struct rows *list = row.weighted ? weighted : binary;
    list->term_count += row.count;
    rows_close(list, slot);
    return true;
}

bool precode_add_source_row(const struct precode *precode, uint32_t index, uint32_t slot,
                            struct rows *binary, struct rows *weighted)
{
    if (precode->shape.code->type->source_is_column)
        return add_unit_row(binary, index, slot);
    return precode_add_row(precode, index, slot, binary, weighted);
}
