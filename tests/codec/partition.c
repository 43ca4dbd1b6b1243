#include "codec/freshet.h"
#include "tests/support/unit.h"

START_TEST(longer_blocks_come_first)
{
    struct freshet_partition p = {10 * 8 + 1, 8, 3, 1, 4};
    ck_assert_int_eq(freshet_partition_check(&p), FRESHET_OK);
    const uint32_t k[] = {4, 4, 3, 0};
    const uint32_t first[] = {0, 4, 8, 11};
    for (uint32_t block = 0; block < 4; block++) {
        ck_assert_uint_eq(freshet_partition_k(&p, block), k[block]);
        ck_assert_uint_eq(freshet_partition_first_symbol(&p, block), first[block]);
    }
}
END_TEST

START_TEST(empty_and_huge_objects_are_valid)
{
    struct freshet_partition empty = {0, 8, 0, 1, 1};
    struct freshet_partition huge = {UINT64_MAX, 1 << 16, 1 << 30, 1, 1};
    ck_assert_int_eq(freshet_partition_check(&empty), FRESHET_OK);
    ck_assert_uint_eq(freshet_partition_k(&empty, 0), 0);
    ck_assert_uint_eq(freshet_partition_first_symbol(&empty, 0), 0);
    ck_assert_int_eq(freshet_partition_check(&huge), FRESHET_OK);
    ck_assert_uint_eq(freshet_partition_first_symbol(&huge, huge.blocks), (uint64_t)1 << 48);
}
END_TEST

static const struct freshet_partition impossible[] = {
    {100, 0, 1, 1, 1},        /* no symbol size */
    {100, 8, 0, 1, 1},        /* no blocks */
    {100, 8, 14, 1, 1},       /* more blocks than symbols */
    {0, 8, 1, 1, 1},          /* a block of nothing */
    {100, 8, 1, 0, 1},        /* no sub-blocks */
    {100, 8, 1, 3, 4},        /* sub-symbols below the alignment */
    {100, 8, 1, 1, 0},        /* no alignment */
    {100, 8, 1, 1, 3},        /* a symbol that is not aligned */
    {1ULL << 32, 1, 1, 1, 1}, /* K beyond 32 bits */
};

START_TEST(impossible_partition_is_refused)
{
    ck_assert_int_eq(freshet_partition_check(&impossible[_i]), FRESHET_ERROR_PARTITION);
}
END_TEST

START_TEST(symbol_takes_a_piece_of_each_sub_block)
{
    struct freshet_partition p = {12, 6, 1, 2, 2};
    char symbols[13] = "";
    char object[13] = "";
    freshet_partition_to_symbols(&p, 2, "aaaabbbbAABB", symbols);
    ck_assert_str_eq(symbols, "aaaaAAbbbbBB");
    freshet_partition_from_symbols(&p, 2, symbols, object);
    ck_assert_str_eq(object, "aaaabbbbAABB");
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, longer_blocks_come_first);
    tcase_add_test(tests, empty_and_huge_objects_are_valid);
    tcase_add_loop_test(tests, impossible_partition_is_refused, 0,
                        sizeof impossible / sizeof impossible[0]);
    tcase_add_test(tests, symbol_takes_a_piece_of_each_sub_block);
}
