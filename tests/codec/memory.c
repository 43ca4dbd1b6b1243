/* The linker sends the library's allocations through here, to be counted or refused. */
#include "tests/codec/fixture.h"

#include <string.h>

static size_t allocations, allocated_bytes;
static size_t refused = SIZE_MAX; /* the number of the one that fails */

/* NOLINTBEGIN(bugprone-reserved-identifier,readability-identifier-naming) */
void *__real_aligned_alloc(size_t alignment, size_t size);
void *__real_malloc(size_t size);
void *__real_calloc(size_t count, size_t size);
void *__wrap_aligned_alloc(size_t alignment, size_t size);
void *__wrap_malloc(size_t size);
void *__wrap_calloc(size_t count, size_t size);

void *__wrap_aligned_alloc(size_t alignment, size_t size)
{
    allocated_bytes += size;
    return allocations++ == refused ? NULL : __real_aligned_alloc(alignment, size);
}

void *__wrap_malloc(size_t size)
{
    return allocations++ == refused ? NULL : __real_malloc(size);
}

void *__wrap_calloc(size_t count, size_t size)
{
    return allocations++ == refused ? NULL : __real_calloc(count, size);
}
/* NOLINTEND(bugprone-reserved-identifier,readability-identifier-naming) */

static struct fixture prepare(const char *name, uint32_t k, size_t size)
{
    struct fixture f = fixture_named(name);
    uint32_t max_k = freshet_code_max_k(f.code);
    fixture_encode(&f, k < max_k ? k : max_k, size, NULL);
    return f;
}

static void make_cold(struct fixture *f)
{
    freshet_encoder_free(f->encoder);
    freshet_decoder_free(f->decoder);
    ck_assert_int_eq(freshet_encoder_new(&f->encoder, f->code), FRESHET_OK);
    ck_assert_int_eq(freshet_decoder_new(&f->decoder, f->code), FRESHET_OK);
}

/* Sends the first k symbols of the block with fresh losses, and allocates nothing itself: an
 * assertion that passes would. */
static int transfer(struct fixture *f, uint32_t k)
{
    int status = freshet_encoder_load(f->encoder, k, f->size, f->block);
    if (status == FRESHET_OK)
        status = freshet_decoder_start(f->decoder, k, f->size);
    if (status != FRESHET_OK)
        return status;

    status = FRESHET_NEED_MORE;
    for (uint32_t n = 0, first = fixture_random_below(f, f->count); n < f->count; n++) {
        uint32_t i = (first + n) % f->count;
        if (status != FRESHET_NEED_MORE || f->esis[i] >= freshet_code_esi_count(f->code, k))
            continue;
        status = freshet_encoder_symbol(f->encoder, f->esis[i], fixture_symbol(f, i));
        if (status == FRESHET_OK)
            status = freshet_decoder_add(f->decoder, f->esis[i], fixture_symbol(f, i));
        if (status == FRESHET_OK)
            status = freshet_decoder_decode(f->decoder, f->decoded);
    }
    if (status == FRESHET_OK && memcmp(f->decoded, f->block, k * f->size) != 0)
        ck_abort_msg("the block is wrong");
    return status;
}

static size_t allocations_for_many_blocks(struct fixture *f)
{
    size_t before = allocations;
    for (uint32_t i = 0; i < 30; i++)
        if (transfer(f, f->k - i % 2) != FRESHET_OK)
            ck_abort_msg("the block does not decode");
    return allocations - before;
}

START_TEST(warm_coders_allocate_nothing)
{
    struct fixture f = prepare(freshet_code_name_at(_i), UNIT_SCALE(500, 200), 100);
    make_cold(&f);
    ck_assert_uint_gt(allocations_for_many_blocks(&f), 0);
    ck_assert_uint_eq(allocations_for_many_blocks(&f), 0);
    fixture_free(&f);
}
END_TEST

START_TEST(lack_of_memory_is_an_error_that_passes)
{
    struct fixture f = prepare(freshet_code_name_at(_i), 60, 10);
    for (size_t nth = 0;; nth++) {
        make_cold(&f);
        refused = allocations + nth;
        int status = transfer(&f, f.k);
        bool was_refused = allocations > refused;
        refused = SIZE_MAX;
        ck_assert_int_eq(status, was_refused ? FRESHET_ERROR_MEMORY : FRESHET_OK);
        ck_assert_int_eq(transfer(&f, f.k), FRESHET_OK);
        if (!was_refused)
            break;
    }
    fixture_free(&f);
}
END_TEST

START_TEST(source_that_is_the_unknowns_is_not_copied)
{
    struct fixture f = prepare("none", 1000, 4000);
    make_cold(&f);
    allocated_bytes = 0;
    ck_assert_int_eq(transfer(&f, f.k), FRESHET_OK);
    ck_assert_uint_lt(allocated_bytes, f.k * f.size / 10);
    fixture_free(&f);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, warm_coders_allocate_nothing, 0, fixture_code_count());
    tcase_add_loop_test(tests, lack_of_memory_is_an_error_that_passes, 0, fixture_code_count());
    tcase_add_test(tests, source_that_is_the_unknowns_is_not_copied);
}
