#include "proto/receive/code_cache.h"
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

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_matrix_is_read_once_for_all_entries_of_its_announcement, 0, 2);
    tcase_add_test(tests, senders_of_one_matrix_share_a_code_and_so_their_symbols);
}
