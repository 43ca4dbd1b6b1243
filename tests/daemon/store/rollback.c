/* With trusted signers, no replay brings an older version back. */
#include <fcntl.h>
#include <unistd.h>

#include "daemon/store/publish/ledger.h"
#include "tests/daemon/store/rig.h"

static struct transfer *signed_as(uint64_t serial, struct transfer *transfer)
{
    rig.settings.trust.count = 1;
    transfer->entry.serial = serial;
    return transfer;
}

static struct transfer *version(uint64_t serial, const char *text)
{
    return signed_as(serial, file_of("file", text, strlen(text), 1));
}

START_TEST(an_older_version_is_refused_also_after_a_restart_or_a_deletion)
{
    ck_assert_int_eq(deliver(version(5, "new")), OUTCOME_PUBLISHED);
    rig_stop();
    ck_assert_int_eq(deliver(version(4, "old")), OUTCOME_REFUSED);
    ck_assert(!transfer_open(version(0, "without a serial")));
    ck_assert(holds("in/file", "new", 3));
    ck_assert(rig_logged("file: refused: it is older than a version that was received before"));
    ck_assert_int_eq(unlink("in/file"), 0);
    ck_assert_int_eq(deliver(version(4, "old")), OUTCOME_REFUSED);
    ck_assert_int_eq(deliver(version(5, "new")), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(version(6, "newer")), OUTCOME_PUBLISHED);
}
END_TEST

START_TEST(a_version_that_is_overtaken_on_its_way_is_refused)
{
    struct transfer *old = version(4, "old");
    ck_assert(transfer_open(old));
    transfer_send(old);
    ck_assert_int_eq(deliver(version(5, "new")), OUTCOME_PUBLISHED);
    ck_assert_int_eq(transfer_finish(old), OUTCOME_REFUSED);
    ck_assert(holds("in/file", "new", 3));
}
END_TEST

START_TEST(a_large_older_version_is_refused_before_it_is_received)
{
    ck_assert_int_eq(deliver(signed_as(5, random_file("file", LARGE, 1))), OUTCOME_PUBLISHED);
    ck_assert(!transfer_open(signed_as(4, random_file("file", LARGE, 1))));
}
END_TEST

START_TEST(a_replay_of_the_same_content_is_in_place_and_changes_no_mode)
{
    ck_assert_int_eq(deliver(version(5, "same")), OUTCOME_PUBLISHED);
    struct transfer *replay = version(4, "same");
    replay->entry.attributes.has_mode = true;
    replay->entry.attributes.mode = 0777;
    ck_assert_int_eq(deliver(replay), OUTCOME_IN_PLACE);
    ck_assert_uint_eq(status_of("in/file").st_mode & 0777, 0644);
}
END_TEST

START_TEST(a_version_that_is_found_in_place_counts)
{
    plant("in/file", "new", 3);
    ck_assert_int_eq(deliver(version(5, "new")), OUTCOME_IN_PLACE);
    ck_assert_int_eq(deliver(version(4, "older")), OUTCOME_REFUSED);
}
END_TEST

/* The file is received, or found in place. */
START_TEST(newer_attributes_of_a_file_under_way_are_those_that_count)
{
    if (_i)
        plant("in/file", "same", 4);
    struct transfer *replay = version(1, "same");
    struct entry fresh = {.serial = 3, .attributes = {.has_mode = true, .mode = 0600}};
    transfer_request_open(replay);
    rig.storage.set_attributes(rig.storage.context, replay->handle, &fresh);
    rig_await(_i ? &replay->ended : &replay->opened);
    if (!_i) {
        transfer_send(replay);
        ck_assert_int_eq(transfer_finish(replay), OUTCOME_PUBLISHED);
    }
    ck_assert_uint_eq(status_of("in/file").st_mode & 0777, 0600);
    ck_assert_int_eq(deliver(version(2, "between")), OUTCOME_REFUSED);
}
END_TEST

START_TEST(links_are_not_rolled_back_either)
{
    ck_assert_int_eq(deliver(signed_as(5, link_at("current", "v2"))), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(signed_as(4, link_at("current", "v1"))), OUTCOME_REFUSED);
}
END_TEST

START_TEST(a_version_that_is_kept_out_or_refused_does_not_count)
{
    rig.settings.existing = _i ? EXISTING_KEEP : EXISTING_REPLACE;
    struct transfer *newer = version(9, "newer");
    ck_assert(transfer_open(newer));
    if (_i)
        plant("in/file", "mine", 4);
    else
        ck_assert_int_eq(mkdir("in/file", 0755), 0);
    transfer_send(newer);
    ck_assert_int_eq(transfer_finish(newer), _i ? OUTCOME_KEPT : OUTCOME_REFUSED);
    ck_assert_int_eq(remove("in/file"), 0);
    ck_assert_int_eq(deliver(version(5, "older")), OUTCOME_PUBLISHED);
    ck_assert_int_eq(deliver(version(4, "oldest")), _i ? OUTCOME_KEPT : OUTCOME_REFUSED);
}
END_TEST

START_TEST(without_trust_serials_mean_nothing)
{
    struct transfer *new = version(5, "new");
    struct transfer *old = version(4, "old");
    rig.settings.trust.count = 0;
    ck_assert(deliver(new) == OUTCOME_PUBLISHED && deliver(old) == OUTCOME_PUBLISHED);
    ck_assert(!exists("in/.freshet/ledger"));
}
END_TEST

START_TEST(a_ledger_whose_header_was_cut_short_is_begun_again)
{
    ck_assert(mkdir("in", 0755) == 0 && mkdir("in/.freshet", 0700) == 0);
    plant("in/.freshet/ledger", "FRESHE", 6);
    ck_assert_int_eq(deliver(version(5, "new")), OUTCOME_PUBLISHED);
    rig_stop();
    ck_assert_int_eq(deliver(version(4, "old")), OUTCOME_REFUSED);
}
END_TEST

START_TEST(serials_last_again_after_the_ledger_was_removed)
{
    ck_assert_int_eq(deliver(version(3, "first")), OUTCOME_PUBLISHED);
    ck_assert_int_eq(unlink("in/.freshet/ledger"), 0);
    ck_assert_int_eq(deliver(version(5, "new")), OUTCOME_PUBLISHED);
    rig_stop();
    ck_assert_int_eq(deliver(version(4, "old")), OUTCOME_REFUSED);
    ck_assert(rig_logged(".freshet/ledger was removed"));
}
END_TEST

START_TEST(the_ledger_keeps_every_path_as_it_grows)
{
    enum {
        PATHS = 20000
    };
    int parent = open(".", O_DIRECTORY | O_CLOEXEC);
    struct staging *staging = staging_open(parent, 0, 0);
    ck_assert_ptr_nonnull(staging);
    int ledger = ledger_open(staging, parent);
    size_t wrong = 0;
    for (uint64_t round = 0; round < 2; round++) {
        for (unsigned i = 0; i < PATHS; i++) {
            char path[16];
            snprintf(path, sizeof path, "%u", i);
            uint64_t before;
            wrong += !ledger_raise(ledger, path, (round + 1) << 32 | i, &before) ||
                     before != (round ? round << 32 | i : 0);
        }
    }
    ck_assert_uint_eq(wrong, 0);
    ck_assert_int_le(status_of(".freshet/ledger").st_size, (1 + 16 + 64 + 256) * 4096);
    staging_close(staging);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    rig_add_fixture(tests);
    tcase_add_test(tests, an_older_version_is_refused_also_after_a_restart_or_a_deletion);
    tcase_add_test(tests, a_version_that_is_overtaken_on_its_way_is_refused);
    tcase_add_test(tests, a_large_older_version_is_refused_before_it_is_received);
    tcase_add_test(tests, a_replay_of_the_same_content_is_in_place_and_changes_no_mode);
    tcase_add_test(tests, a_version_that_is_found_in_place_counts);
    tcase_add_loop_test(tests, newer_attributes_of_a_file_under_way_are_those_that_count, 0, 2);
    tcase_add_test(tests, links_are_not_rolled_back_either);
    tcase_add_loop_test(tests, a_version_that_is_kept_out_or_refused_does_not_count, 0, 2);
    tcase_add_test(tests, without_trust_serials_mean_nothing);
    tcase_add_test(tests, a_ledger_whose_header_was_cut_short_is_begun_again);
    tcase_add_test(tests, serials_last_again_after_the_ledger_was_removed);
    tcase_add_test(tests, the_ledger_keeps_every_path_as_it_grows);
}
