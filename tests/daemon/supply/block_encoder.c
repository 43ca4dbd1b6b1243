/* Symbols are right whichever way they were made, and blocks are encoded seldom. */
#include "daemon/supply/encode/block_encoder.h"

#include <stdlib.h>

#include "tests/daemon/supply/rig.h"

enum {
    T = 64,
    BLOCKS = 12,
    K = 100,
    LENGTH = BLOCKS * K * T - 5 * T - 7,
    RUN = 10,
};

static struct {
    struct freshet_code *code;
    struct spool *spool;
    struct block_encoder *encoder;
    struct local_file *file;
    struct content content;
    uint8_t padded[BLOCKS * K * T];
    unsigned loads;
} bench;

/* The linker sends the block encoder's calls here. */
/* NOLINTBEGIN(bugprone-reserved-identifier, readability-identifier-naming) */
typedef int load_function(struct freshet_encoder *encoder, uint32_t k, size_t size,
                          const void *block);
load_function __real_freshet_encoder_load, __wrap_freshet_encoder_load;

int __wrap_freshet_encoder_load(struct freshet_encoder *encoder, uint32_t k, size_t size,
                                const void *block)
{
    bench.loads++;
    return __real_freshet_encoder_load(encoder, k, size, block);
}
/* NOLINTEND(bugprone-reserved-identifier, readability-identifier-naming) */

static void begin(const char *code, size_t memory, enum block_order order)
{
    memcpy(bench.padded, put_random("file", LENGTH), LENGTH);
    ck_assert_int_eq(freshet_code_new(&bench.code, code), FRESHET_OK);
    bench.spool = spool_new();
    bench.encoder = block_encoder_new(bench.code, bench.spool, memory, order);

    struct stat status;
    ck_assert_int_eq(stat("file", &status), 0);
    bench.file = local_file_from_status((struct named_path){"file", "file", false}, &status);
    bench.content = (struct content){LENGTH, .file = bench.file};
}

static void end(void)
{
    block_encoder_forget(bench.encoder, &bench);
    block_encoder_free(bench.encoder);
    local_file_free(bench.file);
    spool_free(bench.spool);
    freshet_code_free(bench.code);
}

static void check_run(uint32_t block, uint32_t esi, uint32_t count, uint32_t reserve)
{
    uint8_t symbols[K * T];
    struct run run = {&bench, {LENGTH, T, BLOCKS, 1, 1}, block, esi, count, reserve, symbols,
                      false};
    ck_assert_int_eq(block_encoder_fill(bench.encoder, &run, &bench.content), 0);

    struct freshet_encoder *encoder;
    ck_assert_int_eq(freshet_encoder_new(&encoder, bench.code), FRESHET_OK);
    __real_freshet_encoder_load(encoder, freshet_partition_k(&run.partition, block), T,
                                bench.padded +
                                    T * freshet_partition_first_symbol(&run.partition, block));
    for (uint32_t i = 0; i < count; i++) {
        uint8_t expected[T];
        ck_assert_int_eq(freshet_encoder_symbol(encoder, esi + i, expected), FRESHET_OK);
        ck_assert_mem_eq(symbols + i * T, expected, T);
    }
    freshet_encoder_free(encoder);
}

START_TEST(without_loss_nothing_is_encoded)
{
    begin("raptorq", MIB, BLOCKS_SLIDING);
    for (uint32_t block = 0; block < BLOCKS; block++) {
        check_run(block, 0, 40, 50);
        check_run(block, 40, block < 7 ? 60 : 59, 50);
    }
    ck_assert_uint_eq(bench.loads, 0);
    end();
}
END_TEST

START_TEST(interleaved_blocks_are_encoded_once_whether_the_cache_is_in_memory_or_not)
{
    begin("raptorq", _i ? 6 * RUN * T : MIB, BLOCKS_SLIDING);
    for (uint32_t first = 0; first < BLOCKS; first += 4)
        for (uint32_t done = 0; done < 50; done += RUN)
            for (uint32_t block = first; block < first + 4; block++)
                check_run(block, K + done, RUN, 55 - done - RUN);
    ck_assert_uint_eq(bench.loads, BLOCKS);
    end();
}
END_TEST

START_TEST(all_blocks_of_a_wide_window_are_encoded_once)
{
    begin("raptorq", _i ? 6 * RUN * T : MIB, BLOCKS_INTERLEAVED);
    for (uint32_t done = 0; done < 50; done += RUN)
        for (uint32_t block = 0; block < BLOCKS; block++)
            check_run(block, K + done, RUN, 50 - done - RUN);
    ck_assert_uint_eq(bench.loads, BLOCKS);
    end();
}
END_TEST

START_TEST(an_empty_run_has_its_reserve_made_ahead_and_the_last_run_frees_the_rest)
{
    begin("raptorq", _i ? 6 * RUN * T : MIB, BLOCKS_INTERLEAVED);
    for (uint32_t block = 0; block < BLOCKS; block++) {
        check_run(block, K + 7, 0, 3 * RUN);
        ck_assert_uint_eq(bench.loads, block + 1);
    }
    for (uint32_t done = 0; done < 2 * RUN; done += RUN)
        for (uint32_t block = 0; block < BLOCKS; block++)
            check_run(block, K + 7 + done, RUN, RUN - done);
    ck_assert_uint_eq(bench.loads, BLOCKS);
    check_run(0, K + 7 + 2 * RUN, 1, 0);
    ck_assert_uint_eq(bench.loads, BLOCKS + 1);
    end();
}
END_TEST

START_TEST(a_carousel_encodes_each_block_once_a_round_and_not_all_at_once)
{
    begin("raptorq", T, BLOCKS_CYCLIC);
    for (uint32_t done = 0; done < 3 * K; done += RUN) {
        unsigned before = bench.loads;
        for (uint32_t block = 0; block < BLOCKS; block++)
            check_run(block, 77777 + done, RUN, K - done % K - RUN);
        ck_assert(done == 0 || bench.loads - before <= 3);
    }
    ck_assert_uint_lt(bench.loads, 5 * BLOCKS);
    end();
}
END_TEST

START_TEST(without_a_spool_the_symbols_are_still_right)
{
    setenv("TMPDIR", "missing", 1);
    begin("raptorq", T, BLOCKS_CYCLIC);
    for (uint32_t done = 0; done < 3 * RUN; done += RUN)
        for (uint32_t block = 0; block < 3; block++)
            check_run(block, K + done, RUN, 4 * RUN);
    end();
}
END_TEST

START_TEST(runs_in_any_order_are_right)
{
    static const char *const codes[] = {"raptorq", "reed-solomon", "lt-hamming"};
    uint64_t state = unit_seed();
    begin(codes[_i % 3], 200 * T, _i / 3 ? BLOCKS_CYCLIC : BLOCKS_SLIDING);
    for (int i = 0; i < 300; i++) {
        uint32_t count = 1 + unit_random(&state) % 30;
        uint32_t esi = K + unit_random(&state) % 120;
        check_run(unit_random(&state) % BLOCKS, esi, count, unit_random(&state) % 150);
    }
    if (!freshet_code_is_systematic(bench.code))
        check_run(0, 0, RUN, 0);
    end();
}
END_TEST

START_TEST(space_that_is_given_back_in_any_order_is_whole_again)
{
    uint64_t state = unit_seed();
    struct space space;
    struct extent taken[50] = {0};
    space_init(&space, 1000);
    for (int i = 0; i < 5000; i++) {
        struct extent *slot = &taken[unit_random(&state) % 50];
        space_give_back(&space, *slot);
        *slot = (struct extent){0};
        space_take(&space, 1 + unit_random(&state) % 60, slot);
    }
    for (size_t i = 0; i < 50; i++)
        space_give_back(&space, taken[i]);
    ck_assert(space_take(&space, 1000, taken) && !space_take(&space, 1, taken));
    space_clear(&space);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_test(tests, without_loss_nothing_is_encoded);
    tcase_add_loop_test(
        tests, interleaved_blocks_are_encoded_once_whether_the_cache_is_in_memory_or_not, 0, 2);
    tcase_add_loop_test(tests, all_blocks_of_a_wide_window_are_encoded_once, 0, 2);
    tcase_add_loop_test(
        tests, an_empty_run_has_its_reserve_made_ahead_and_the_last_run_frees_the_rest, 0, 2);
    tcase_add_test(tests, a_carousel_encodes_each_block_once_a_round_and_not_all_at_once);
    tcase_add_test(tests, without_a_spool_the_symbols_are_still_right);
    tcase_add_loop_test(tests, runs_in_any_order_are_right, 0, 6);
    tcase_add_test(tests, space_that_is_given_back_in_any_order_is_whole_again);
}
