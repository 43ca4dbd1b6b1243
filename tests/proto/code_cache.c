#include "proto/receive/code_cache.h"
#include "codec/codes/matrix.h"
#include "tests/support/unit.h"

static const char hamming[] = "0 1 2 4\n0 1 3 5\n0 2 3 6\n";
static const char broken[] = "0 1 two\n";

/* The text is swapped after the first entry, so a second reading would show. */
START_TEST(a_matrix_is_read_once_for_all_entries_of_its_announcement)
{
    struct code_cache cache = {0};
    struct oti oti = {.scheme = scheme_by_name("matrix")};
    struct announced_matrix matrix = {.text = _i ? hamming : broken};
    for (int entry = 0; entry < 2; entry++) {
        const char *why = NULL;
        const struct freshet_code *code = code_cache_find(&cache, &oti, &matrix, &why);
        ck_assert(_i ? code && !why : !code && why);
        matrix.text = _i ? broken : hamming;
    }
    code_cache_clear(&cache);
}
END_TEST

START_TEST(senders_of_one_matrix_share_a_code_and_so_their_symbols)
{
    struct code_cache cache = {0};
    struct oti oti = {.scheme = scheme_by_name("matrix")};
    struct announced_matrix matrices[] = {{.text = hamming}, {.text = hamming}, {.text = "0 1\n"}};
    const struct freshet_code *codes[3];
    const char *why = NULL;
    for (size_t i = 0; i < 3; i++)
        codes[i] = code_cache_find(&cache, &oti, &matrices[i], &why);
    ck_assert_ptr_null(why);
    ck_assert(codes[0] == codes[1] && codes[1] != codes[2]);
    code_cache_clear(&cache);
}
END_TEST

static struct {
    struct cached_code *cached;
    struct freshet_code *code;
    unsigned count;
} lent;

static bool lend(void *context, struct cached_code *cached, struct freshet_code *code)
{
    (void)context;
    lent.cached = cached;
    lent.code = code;
    lent.count++;
    return true;
}

static void count_wake(void *count)
{
    ++*(unsigned *)count;
}

/* The second matrix leaves no room for information, which only the long step finds out. */
START_TEST(the_host_prepares_a_matrix_once_and_those_that_still_wait_are_woken)
{
    struct code_cache cache = {.preparer.prepare = lend};
    struct oti oti = {.scheme = scheme_by_name("matrix")};
    const char *text = _i ? "0\n1\n" : hamming;
    const char *why = NULL;
    const struct freshet_code *code =
        code_cache_find(&cache, &oti, &(struct announced_matrix){.text = text}, &why);
    unsigned wakes = 0;
    struct code_waiter patient = {count_wake, .context = &wakes};
    struct code_waiter impatient = patient;
    ck_assert(code_cache_await(&cache, code, &impatient));
    ck_assert(code_cache_await(&cache, code, &patient));
    code_waiter_cancel(&impatient);

    code_cache_prepared(lent.cached, matrix_prepare(lent.code, NULL));
    ck_assert_uint_eq(wakes, 1);
    ck_assert(!code_cache_await(&cache, code, &patient));
    ck_assert_int_eq(code_cache_fault(&cache, code, &oti) != NULL, _i);
    ck_assert_ptr_eq(code_cache_find(&cache, &oti, &(struct announced_matrix){.text = text}, &why),
                     _i ? NULL : code);
    ck_assert_uint_eq(lent.count, 1);
    code_cache_clear(&cache);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_matrix_is_read_once_for_all_entries_of_its_announcement, 0, 2);
    tcase_add_loop_test(tests, the_host_prepares_a_matrix_once_and_those_that_still_wait_are_woken,
                        0, 2);
    tcase_add_test(tests, senders_of_one_matrix_share_a_code_and_so_their_symbols);
}
