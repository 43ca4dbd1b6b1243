#include "proto/protection.h"

#include <math.h>
#include <stdio.h>

#include "proto/base.h"
#include "tests/support/unit.h"

enum {
    ROOM = 1452
};

static struct freshet_code *code;

static struct protection protect(const char *name, double loss)
{
    freshet_code_free(code);
    ck_assert_int_eq(freshet_code_new(&code, name), FRESHET_OK);
    return (struct protection){scheme_by_name(name), code, loss, .source_first = true};
}

static struct fec_params cut_of(const struct protection *protection, uint64_t length, uint32_t room)
{
    struct fec_params fec;
    ck_assert(protection_partition(protection, length, room, &fec));
    return fec;
}

static uint32_t symbols_for(const char *name, double loss, uint32_t k, uint32_t each,
                            uint32_t blocks)
{
    struct protection protection = protect(name, loss);
    struct fec_params fec = {.oti.partition.blocks = blocks, .symbols_per_packet = each};
    return protection_symbols(&protection, &fec, k);
}

/* The expected values are sums of exact fractions, with a failure of 0.01^(1 + spare) for RaptorQ.
 */
START_TEST(no_more_and_no_fewer_symbols_are_sent_than_needed)
{
    ck_assert_uint_eq(symbols_for("raptorq", 0.05, 1, 1, 1), 5);
    ck_assert_uint_eq(symbols_for("raptorq", 0.01, 3, 1, 1), 6);
    ck_assert_uint_eq(symbols_for("raptorq", 0.05, 14, 4, 1), 38);
    ck_assert_uint_eq(symbols_for("raptorq", 0.5, 100, 1, 1), 279);
    ck_assert_uint_eq(symbols_for("raptorq", 0.05, 3852, 1, 12), 4136);
    ck_assert_uint_eq(symbols_for("raptorq", 0.001, 1000, 1, 16777216), 1015);
    ck_assert_uint_eq(symbols_for("none", 0.05, 1, 1, 1), 5);
    ck_assert_uint_eq(symbols_for("none", 0.05, 100, 1, 3), 686);
}
END_TEST

START_TEST(without_loss_only_the_source_is_sent)
{
    ck_assert_uint_eq(symbols_for("raptorq", 0, 4096, 1, 100), 4096);
    ck_assert_uint_eq(symbols_for("none", 0, 7, 1, 1), 7);

    struct protection protection = protect("raptorq", 0);
    protection.source_first = false;
    struct fec_params fec = cut_of(&protection, MIB, ROOM);
    ck_assert_uint_eq(protection_symbols(&protection, &fec, 723), 726);
}
END_TEST

START_TEST(a_lone_packet_is_repeated_enough)
{
    ck_assert_uint_eq(protection_copies(0), 1);
    ck_assert_uint_eq(protection_copies(0.05), 6);
    ck_assert_uint_eq(protection_copies(0.1), 7);
    ck_assert_uint_eq(protection_copies(0.5), 24);
}
END_TEST

struct trial {
    const char *code;
    double loss;
    uint32_t k, each;
};

static bool arrives(struct freshet_decoder *decoder, const struct trial *trial, uint32_t symbols,
                    uint64_t *random)
{
    uint32_t esi_count = freshet_code_esi_count(code, trial->k);
    bool lost = false;
    freshet_decoder_start(decoder, trial->k, 1);
    for (uint32_t i = 0; i < symbols; i++) {
        if ((i < trial->k ? i : i - trial->k) % trial->each == 0)
            lost = (double)unit_random(random) < trial->loss * 0x1p64;
        if (!lost)
            freshet_decoder_add(decoder, i % esi_count, "");
    }
    return freshet_decoder_plan(decoder) == FRESHET_OK;
}

static int failures(const struct trial *trial, uint32_t symbols, int runs)
{
    uint64_t random = unit_seed();
    struct freshet_decoder *decoder;
    ck_assert_int_eq(freshet_decoder_new(&decoder, code), FRESHET_OK);
    int count = 0;
    for (int run = 0; run < runs; run++)
        count += !arrives(decoder, trial, symbols, &random);
    freshet_decoder_free(decoder);
    return count;
}

/* Aims at 2% of the runs, with a margin of four deviations. */
static void simulate(const struct trial *trial, int runs, bool estimate_is_tight)
{
    struct protection protection = protect(trial->code, trial->loss);
    struct fec_params fec = {.symbols_per_packet = trial->each};
    uint32_t symbols = protection_symbols_within(&protection, &fec, trial->k, 0.02);
    double aim = 0.02 * runs;
    int failed = failures(trial, symbols, runs);
    printf("%s, K = %u: %u symbols fail in %d of %d runs\n", trial->code, trial->k, symbols, failed,
           runs);
    ck_assert_int_le(failed, aim + 4 * sqrt(aim));
    if (estimate_is_tight)
        ck_assert_int_ge(failures(trial, symbols - trial->each, runs), aim - 4 * sqrt(aim));
}

START_TEST(the_real_decoder_fails_as_often_as_planned)
{
    simulate(&(struct trial){"raptorq", 0.2, 50, 1}, 5000, true);
    simulate(&(struct trial){"raptorq", 0.1, 14, 4}, 5000, true);
    simulate(&(struct trial){"none", 0.1, 20, 1}, 5000, true);
    simulate(&(struct trial){"reed-solomon", 0.95, 16, 1}, 3000, true);
}
END_TEST

START_TEST(no_code_fails_more_often_than_planned)
{
    for (size_t i = 0; freshet_code_name_at(i); i++) {
        const char *name = freshet_code_name_at(i);
        simulate(&(struct trial){name, 0.3, min64(scheme_by_name(name)->max_k, 40), 1}, 600, false);
    }
}
END_TEST

static void assert_travels(const struct fec_params *fec, uint64_t length, uint32_t room)
{
    struct oti_fields fields = oti_to_fields(&fec->oti);
    struct oti read;
    ck_assert(oti_from_fields(&read, &fields) && oti_equal(&read, &fec->oti));
    ck_assert_uint_eq(read.partition.length, length);
    ck_assert_uint_eq(fec->oti.partition.symbol_size % 4, 0);
    ck_assert_uint_le(fec->oti.partition.symbol_size * fec->symbols_per_packet, room);
    ck_assert(fec->symbols_per_packet == 1 || read.scheme->groups_symbols);
}

START_TEST(every_cut_reads_back_from_the_wire)
{
    uint64_t random = unit_seed();
    for (size_t i = 0; freshet_code_name_at(i); i++) {
        struct protection protection = protect(freshet_code_name_at(i), 0.05);
        for (int run = 0; run < 500; run++) {
            uint64_t length = unit_random(&random) >> (20 + run % 44);
            uint32_t room = 4 + unit_random(&random) % (run % 5 ? 1500 : 70000);
            struct fec_params fec;
            if (protection_partition(&protection, length, room, &fec))
                assert_travels(&fec, length, room);
            else
                ck_assert_uint_gt(length / room, FEC_MAX_BLOCKS);
        }
    }
}
END_TEST

START_TEST(a_short_file_wastes_no_padding)
{
    struct protection protection = protect("raptorq", 0);
    struct fec_params fec = cut_of(&protection, 4096, ROOM);
    ck_assert(fec.oti.partition.symbol_size == 1368 && fec.symbols_per_packet == 1);
    ck_assert_uint_eq(cut_of(&protection, 1, ROOM).oti.partition.symbol_size, 4);
    ck_assert_uint_eq(cut_of(&protection, 0, ROOM).oti.partition.blocks, 0);
}
END_TEST

START_TEST(symbols_share_a_packet_where_that_saves_packets)
{
    struct protection protection = protect("raptorq", 0);
    protection.source_first = false;
    struct fec_params fec = cut_of(&protection, 4096, ROOM);
    uint32_t symbols = protection_symbols(&protection, &fec, oti_symbols(&fec.oti));
    ck_assert_uint_eq(divide_up(symbols, fec.symbols_per_packet), 4); /* 6 with one symbol each */
}
END_TEST

START_TEST(blocks_grow_before_a_file_goes_in_segments)
{
    static const struct {
        uint64_t length;
        uint32_t room, k, segments;
        bool interleaved;
    } cases[] = {
        {64 * MIB, ROOM, 3852, 1, false},
        {5120 * MIB, ROOM, 14500, 1, false},
        {UINT64_C(255) * 56403 * ROOM, ROOM, 56403, 1, false},
        {UINT64_C(255) * 56403 * ROOM + 1, ROOM, 8191, 7, false},
        {64 * MIB, 65487, 114, 1, false},
        {4000 * MIB, ROOM, 11328, 1, true},
        {5120 * MIB, ROOM, 8181, 2, true},
    };
    struct protection protection = protect("raptorq", 0.05);
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        protection.interleaved = cases[i].interleaved;
        struct fec_params fec = cut_of(&protection, cases[i].length, cases[i].room);
        ck_assert_uint_eq(freshet_partition_k(&fec.oti.partition, 0), cases[i].k);
        ck_assert_uint_eq(oti_segments(&fec.oti), cases[i].segments);
    }
    struct fec_params fec;
    ck_assert(!protection_partition(&protection, UINT64_MAX, ROOM, &fec));
    ck_assert(!protection_partition(&protection, 1, 3, &fec));
}
END_TEST

START_TEST(reed_solomon_keeps_room_for_repair)
{
    struct protection protection = protect("reed-solomon", 0.1);
    struct fec_params fec = cut_of(&protection, 64 * MIB, ROOM);
    uint32_t k = freshet_partition_k(&fec.oti.partition, 0);
    ck_assert_uint_le(protection_symbols(&protection, &fec, k), 255);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, no_more_and_no_fewer_symbols_are_sent_than_needed);
    tcase_add_test(tests, without_loss_only_the_source_is_sent);
    tcase_add_test(tests, a_lone_packet_is_repeated_enough);
    tcase_add_test(tests, the_real_decoder_fails_as_often_as_planned);
    tcase_add_test(tests, no_code_fails_more_often_than_planned);
    tcase_add_test(tests, every_cut_reads_back_from_the_wire);
    tcase_add_test(tests, a_short_file_wastes_no_padding);
    tcase_add_test(tests, symbols_share_a_packet_where_that_saves_packets);
    tcase_add_test(tests, blocks_grow_before_a_file_goes_in_segments);
    tcase_add_test(tests, reed_solomon_keeps_room_for_repair);
}
