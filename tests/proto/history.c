#include "proto/receive/history.h"

#include <stdlib.h>

#include "tests/support/unit.h"

static const struct session_key key = {0x0102, 0x0304};

/* Version 1: TOIs 5 to 8 were delivered, and 9 was not. */
static const uint8_t sample[] = "FRESHETS\0\0\0\1"
                                "\0\0\0\0\0\0\1\2"
                                "\0\0\3\4"
                                "\0\0\0\0\0\0\0\5"
                                "\0\0\0\2"
                                "\0\0\0\0\0\0\0\5\0\0\0\0\0\0\0\x09\1"
                                "\0\0\0\0\0\0\0\x09\0\0\0\0\0\0\0\x0a\2";

static struct history *history;

static void set_up(void)
{
    history = history_new();
}

static void tear_down(void)
{
    history_free(history);
}

START_TEST(version_1_is_read_and_written_as_it_is_documented)
{
    ck_assert_int_eq(history_load(history, (struct span){sample, sizeof sample - 1}),
                     HISTORY_LOADED);
    struct session_history *session = history_open(history, key, 5);
    ck_assert_uint_eq(history_at(session, 8).value, PAST_DELIVERED);
    ck_assert_uint_eq(history_at(session, 9).value, PAST_UNDELIVERED);
    ck_assert_uint_eq(history_at(session, 10).value, PAST_UNKNOWN);
    ck_assert_uint_eq(history_at(history_open(history, key, 6), 8).value, PAST_UNKNOWN);

    size_t size;
    uint8_t *stored = history_store(history, &size);
    ck_assert_uint_eq(size, sizeof sample - 1);
    ck_assert_mem_eq(stored, sample, size);
    free(stored);
}
END_TEST

START_TEST(damage_and_later_versions_are_told_apart_and_vouch_for_nothing)
{
    ck_assert_int_eq(history_load(history, (struct span){sample, sizeof sample - 2}),
                     HISTORY_DAMAGED);
    ck_assert_uint_eq(history_at(history_open(history, key, 5), 8).value, PAST_UNKNOWN);
    ck_assert_int_eq(history_load(history, (struct span){(const uint8_t *)"FRESHETS\0\0\0\2", 12}),
                     HISTORY_TOO_NEW);
}
END_TEST

START_TEST(months_of_losses_stay_small_and_never_hide_a_gap)
{
    struct session_history *session = history_open(history, key, 1);
    history_keep(session, true);
    for (uint64_t toi = 1; toi < 100000; toi++)
        if (toi != 99000)
            history_set(session, (struct interval){toi, toi + 1},
                        toi % 2 ? PAST_DELIVERED : PAST_UNDELIVERED);
    size_t size;
    free(history_store(history, &size));
    ck_assert_uint_lt(size, 100000);
    ck_assert_uint_ne(history_at(session, 3).value, PAST_UNKNOWN);
    ck_assert_uint_eq(history_at(session, 99000).value, PAST_UNKNOWN);
    ck_assert_uint_eq(history_at(session, 99999).value, PAST_DELIVERED);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, version_1_is_read_and_written_as_it_is_documented);
    tcase_add_test(tests, damage_and_later_versions_are_told_apart_and_vouch_for_nothing);
    tcase_add_test(tests, months_of_losses_stay_small_and_never_hide_a_gap);
}
