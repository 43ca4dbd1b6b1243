#include "tests/codec/fixture.h"

#include <stdlib.h>
#include <string.h>

int fixture_code_count(void)
{
    int count = 0;
    while (freshet_code_name_at(count))
        count++;
    return count;
}

struct fixture fixture_of(struct freshet_code *code)
{
    struct fixture f = {.random = unit_seed(), .code = code};
    ck_assert_int_eq(freshet_encoder_new(&f.encoder, code), FRESHET_OK);
    ck_assert_int_eq(freshet_decoder_new(&f.decoder, code), FRESHET_OK);
    return f;
}

struct fixture fixture_named(const char *name)
{
    struct freshet_code *code;
    ck_assert_int_eq(freshet_code_new(&code, name), FRESHET_OK);
    return fixture_of(code);
}

static void free_block(struct fixture *f)
{
    free(f->block);
    free(f->decoded);
    free(f->esis);
    free(f->symbols);
}

void fixture_free(struct fixture *f)
{
    free_block(f);
    freshet_decoder_free(f->decoder);
    freshet_encoder_free(f->encoder);
    freshet_code_free(f->code);
}

uint32_t fixture_random_below(struct fixture *f, uint32_t limit)
{
    return (uint32_t)((unit_random(&f->random) >> 32) * limit >> 32);
}

uint8_t *fixture_symbol(const struct fixture *f, uint32_t index)
{
    return f->symbols + index * f->size;
}

static void make_symbols(struct fixture *f)
{
    for (uint32_t i = 0; i < f->count; i++) {
        uint32_t other = fixture_random_below(f, i + 1);
        f->esis[i] = f->esis[other];
        f->esis[other] = i;
    }
    int status = freshet_encoder_load(f->encoder, f->k, f->size, f->block);
    for (uint32_t i = 0; i < f->count && status == FRESHET_OK; i++)
        status = freshet_encoder_symbol(f->encoder, f->esis[i], fixture_symbol(f, i));
    ck_assert_int_eq(status, FRESHET_OK);
}

void fixture_encode(struct fixture *f, uint32_t k, size_t size, const uint8_t *block)
{
    uint32_t esi_count = freshet_code_esi_count(f->code, k);
    free_block(f);
    f->k = k;
    f->size = size;
    f->count = esi_count < 2 * k + 60 ? esi_count : 2 * k + 60;
    f->block = malloc(k * size);
    f->decoded = calloc(k, size);
    f->esis = calloc(f->count, sizeof *f->esis);
    f->symbols = malloc(f->count * size);
    if (block)
        memcpy(f->block, block, k * size);
    else
        unit_fill(&f->random, f->block, k * size);
    make_symbols(f);
    ck_assert_int_eq(freshet_decoder_start(f->decoder, k, size), FRESHET_OK);
}

void fixture_add(struct fixture *f, uint32_t index)
{
    int status = freshet_decoder_add(f->decoder, f->esis[index], fixture_symbol(f, index));
    if (status != FRESHET_OK) /* Check spends a system call on each assertion that passes */
        ck_abort_msg("adding ESI %u: %s", f->esis[index], freshet_strerror(status));
}

uint32_t fixture_add_enough(struct fixture *f, uint32_t index)
{
    while (index < f->count && freshet_decoder_plan(f->decoder) == FRESHET_NEED_MORE)
        fixture_add(f, index++);
    return index;
}

void fixture_assert_decodes(struct fixture *f)
{
    ck_assert_int_eq(freshet_decoder_decode(f->decoder, f->decoded), FRESHET_OK);
    ck_assert_msg(memcmp(f->decoded, f->block, f->k * f->size) == 0, "%s, K = %u, T = %zu",
                  freshet_code_name(f->code), f->k, f->size);
}
