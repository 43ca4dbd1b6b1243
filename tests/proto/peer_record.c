#include "proto/send/peer_record.h"

#include <stdlib.h>

#include "tests/support/unit.h"

static bool has(const struct peer_record *record, uint64_t toi)
{
    return fate_is_delivered(peer_record_find(record, entry_number(toi, 0), &(uint64_t){0}).fate);
}

START_TEST(release_1_0_confirms_only_what_lies_above_its_last_failure)
{
    size_t extents = 0;
    struct peer_record record;
    struct statement none = {0};
    peer_record_init(&record, &extents, 1);
    peer_record_update(&record, &(struct report){.progress = 1, .settled_toi = 4}, &none, 1);
    peer_record_update(&record, &(struct report){.settled_toi = 5, .failed_toi = 7}, &none, 1);
    peer_record_update(&record, &(struct report){.settled_toi = 10, .failed_toi = 7}, &none, 1);
    for (uint64_t toi = 1; toi <= 10; toi++)
        ck_assert_int_eq(has(&record, toi), toi < 4 || toi == 8 || toi == 9);
    peer_record_clear(&record);
}
END_TEST

/* Each refuses every third file, and no two neighbours the same. */
START_TEST(ten_thousand_receivers_with_many_refusals_fit_and_confirm_nothing_false)
{
    enum {
        RECEIVERS = 10000,
        FILES = 120,
        IN_A_REPORT = 30,
    };
    size_t extents = 0;
    struct peer_record *records = calloc(RECEIVERS, sizeof *records);
    bool all_true = true;
    for (size_t i = 0; i < RECEIVERS; i++) {
        peer_record_init(&records[i], &extents, 1);
        for (uint64_t toi = 1; toi <= FILES;) {
            struct statement statement = {0};
            for (int n = 0; n < IN_A_REPORT; n++, toi++)
                statement_add(&statement, entry_number(toi, 0),
                              (toi + i) % 3 ? (struct disposition){FATE_RECEIVED, CAUSE_NONE}
                                            : (struct disposition){FATE_REFUSED, CAUSE_LIMIT});
            statement_add(&statement, entry_number(toi, 0),
                          (struct disposition){FATE_PENDING, CAUSE_NONE});
            peer_record_update(&records[i], &(struct report){0}, &statement, 1);
        }
        for (uint64_t toi = 1; toi <= FILES; toi++) {
            bool confirmed = has(&records[i], toi);
            all_true &= (toi + i) % 3 ? confirmed || i > RECEIVERS / 2 : !confirmed;
        }
    }
    ck_assert(all_true);
    ck_assert_uint_le(extents * EXTENT_SIZE, 15 * MIB);
    for (size_t i = 0; i < RECEIVERS; i++)
        peer_record_clear(&records[i]);
    ck_assert_uint_eq(extents, 0);
    free(records);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, release_1_0_confirms_only_what_lies_above_its_last_failure);
    tcase_add_test(tests, ten_thousand_receivers_with_many_refusals_fit_and_confirm_nothing_false);
}
