#include "proto/vote.h"

#include "proto/lct.h"
#include "tests/support/unit.h"

enum {
    MAX_SIZE = 9000
};

struct datagram {
    uint8_t bytes[MAX_SIZE];
    size_t size;
};

static uint64_t seed;
static struct vote *vote;

static void start(void)
{
    seed = unit_seed();
    vote_free(vote);
    vote = vote_new();
}

static void make(struct datagram *datagram, size_t size, bool checked)
{
    struct writer writer = writer_of(datagram->bytes, size);
    unit_fill(&seed, datagram->bytes, size);
    lct_write(&writer, &(struct packet){.tsi = 1, .checked = checked, .has_fdt = true});
    lct_set_check(datagram->bytes, size);
    datagram->size = size;
}

/* Offers a copy with a CCI of its own, in which every `period`th bit from `first` on is flipped. */
static bool recovers(const struct datagram *sent, size_t first, size_t period)
{
    struct datagram copy = *sent;
    unit_fill(&seed, copy.bytes + 4, 4);
    for (size_t bit = first; bit < 8 * copy.size; bit += period)
        copy.bytes[bit / 8] ^= 1 << bit % 8;
    struct span result = vote_add(vote, (struct span){copy.bytes, copy.size});
    if (!result.size)
        return false;
    memcpy(copy.bytes, sent->bytes, 4);
    memcpy(copy.bytes + 8, sent->bytes + 8, sent->size - 8);
    ck_assert_uint_eq(result.size, sent->size);
    ck_assert_mem_eq(result.data, copy.bytes, result.size);
    return true;
}

static void offer_junk(size_t size)
{
    uint8_t junk[MAX_SIZE];
    unit_fill(&seed, junk, size);
    ck_assert_uint_eq(vote_add(vote, (struct span){junk, size}).size, 0);
}

START_TEST(three_copies_outvote_damage_anywhere)
{
    static const size_t sizes[] = {33, 64, 301, 1472, MAX_SIZE};
    struct datagram sent;
    start();
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++) {
        make(&sent, sizes[i], true);
        ck_assert(!recovers(&sent, 4, 23));
        ck_assert(!recovers(&sent, 5, 23));
        ck_assert(recovers(&sent, 16, 23));
    }
}
END_TEST

START_TEST(a_tenth_of_all_bits_may_be_damaged_in_33_copies)
{
    struct datagram sent;
    start();
    make(&sent, 1472, true);
    struct span result = {NULL, 0};
    for (int i = 0; i < 33 && !result.size; i++) {
        struct datagram copy = sent;
        for (size_t bit = 0; bit < 8 * copy.size; bit++)
            copy.bytes[bit / 8] ^= (unit_random(&seed) % 10 == 0) << bit % 8;
        result = vote_add(vote, (struct span){copy.bytes, copy.size});
    }
    ck_assert_uint_eq(result.size, sent.size);
    ck_assert_mem_eq(result.data + 8, sent.bytes + 8, sent.size - 8);
}
END_TEST

START_TEST(a_long_run_of_the_same_damage_is_outvoted_soon)
{
    struct datagram sent;
    start();
    make(&sent, 500, true);
    for (int i = 0; i < 100; i++)
        ck_assert(!recovers(&sent, 0, 41));
    for (size_t first = 1; first <= 8; first++)
        ck_assert(recovers(&sent, first, 41) == (first == 8));
}
END_TEST

START_TEST(interleaved_datagrams_of_one_size_are_told_apart)
{
    static struct datagram sent[12];
    start();
    for (size_t copy = 0; copy < 3; copy++) {
        for (size_t i = 0; i < sizeof sent / sizeof *sent; i++) {
            if (copy == 0)
                make(&sent[i], 1472, true);
            ck_assert(recovers(&sent[i], copy, 100) == (copy == 2));
        }
    }
}
END_TEST

START_TEST(a_flood_of_junk_does_not_end_a_vote)
{
    struct datagram sent;
    start();
    make(&sent, 1472, true);
    for (size_t copy = 0; copy < 3; copy++) {
        for (int i = 0; i < (copy == 1 ? 5 : 2000); i++)
            offer_junk(i % 2 ? sent.size : unit_random(&seed) % 1500);
        ck_assert(recovers(&sent, copy, 100) == (copy == 2));
    }
}
END_TEST

START_TEST(a_packet_without_a_check_is_never_guessed)
{
    struct datagram sent;
    start();
    make(&sent, 500, false);
    for (size_t copy = 0; copy < 9; copy++)
        ck_assert(!recovers(&sent, copy, 100));
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, three_copies_outvote_damage_anywhere);
    tcase_add_test(tests, a_tenth_of_all_bits_may_be_damaged_in_33_copies);
    tcase_add_test(tests, a_long_run_of_the_same_damage_is_outvoted_soon);
    tcase_add_test(tests, interleaved_datagrams_of_one_size_are_told_apart);
    tcase_add_test(tests, a_flood_of_junk_does_not_end_a_vote);
    tcase_add_test(tests, a_packet_without_a_check_is_never_guessed);
}
