/* The No-Code scheme of RFC 5445: the source symbols and nothing else. */
#include "codec/code.h"

static uint32_t esi_count(const struct freshet_code *code, uint32_t k)
{
    (void)code;
    return k;
}

static double failure(const struct freshet_code *code, uint32_t k, uint32_t received)
{
    (void)code, (void)k, (void)received;
    return 0;
}

static int shape(struct code_shape *shape)
{
    shape->columns = shape->k;
    return FRESHET_OK;
}

const struct code_type code_none = {
    .name = "none",
    .max_k = 65536,
    .systematic = true,
    .source_is_column = true,
    .esi_count = esi_count,
    .failure = failure,
    .shape = shape,
};
