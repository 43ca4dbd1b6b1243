/* Behind a diode, a receiver counts and names what it has missed, and nothing else. */
#include <openssl/evp.h>

#include "tests/simulation/sample_tree.h"
#include "tests/simulation/scenario.h"

static struct world *world;
static struct sample_tree *tree;
static struct station *station;
static struct audient *host;

static void set_up(void)
{
    world = scenario_world(0, true);
    tree = sample_tree_new(world);
    station = tree->station;
    station->config.watches = true;
    station->config.linger = SECOND / 2;
    host = sample_tree_add_host(tree, 0);
    host->config.silent = true;
    host->config.once = false;
}

static void tear_down(void)
{
    world_free(world);
    free(tree);
}

static void offer(size_t count, uint64_t pause)
{
    while (count--) {
        sample_tree_offer(tree, ENTRY_FILE, 2000, 0);
        world_run(world, pause);
    }
}

static void assert_missed_exactly(size_t first, size_t count)
{
    struct receiver_progress progress;
    receiver_progress(host->receiver, &progress);
    ck_assert_uint_eq(progress.counters[COUNT_FILES_MISSED], count);
    ck_assert_uint_eq(host->notices.count[NOTICE_FILE_MISSED], count);
    for (size_t i = 0; i < progress.account->named.count; i++) {
        const struct undelivered *named = deque_at(&progress.account->named, i);
        ck_assert_uint_lt(strtoul(named->path, NULL, 10) - first, count);
    }
}

START_TEST(each_file_of_a_ten_minute_cut_is_named_once)
{
    offer(50, SECOND / 10);
    host->loss = 1;
    offer(3000, SECOND / 5);
    host->loss = 0.05;
    world_run(world, 3 * MINUTE);
    assert_missed_exactly(50, 3000);
    ck_assert_uint_eq(audient_count(host, COUNT_FILES_RECEIVED), 50);
}
END_TEST

START_TEST(the_alarm_does_not_wait_for_files_to_go_off_offer)
{
    station->config.linger = MINUTE;
    offer(1, SECOND);
    host->loss = 1;
    sample_tree_offer(tree, ENTRY_BUNDLE, 9000, 7);
    offer(1, 2 * SECOND);
    host->loss = 0;
    world_run(world, 10 * SECOND);
    assert_missed_exactly(2, 8);
}
END_TEST

START_TEST(the_files_of_a_bundle_that_came_in_part_are_named)
{
    station->config.linger = _i ? 5 * SECOND : SECOND / 2;
    sample_tree_offer(tree, ENTRY_BUNDLE, MIB, 7);
    host->outage = (struct interval){100, 500};
    world_run(world, 15 * SECOND);
    ck_assert_uint_eq(audient_count(host, COUNT_FILES_FAILED), 7);
    ck_assert_uint_eq(audient_count(host, COUNT_FILES_MISSED), 0);
    ck_assert_uint_eq(host->notices.count[NOTICE_FILE_MISSED], 7);
}
END_TEST

START_TEST(a_restart_raises_no_false_alarm_and_hides_no_loss)
{
    offer(20, SECOND / 10);
    host->loss = 1;
    offer(3, SECOND);
    audient_restart(host, _i);
    host->loss = 0;
    offer(5, 5 * SECOND);
    assert_missed_exactly(20, 3);

    audient_restart(host, _i);
    offer(5, 5 * SECOND);
    assert_missed_exactly(0, 0);
}
END_TEST

START_TEST(a_one_off_sender_names_what_was_missed_before_it_closes)
{
    station->config.watches = false;
    station->config.linger = NEVER;
    host->config.once = true;
    host->loss = 1;
    offer(4, SECOND / 10);
    host->loss = 0;
    sample_tree_offer(tree, ENTRY_FILE, MIB, 0);
    sender_end_files(station->sender);
    ck_assert(world_run_all(world, 5 * SECOND));
    ck_assert_int_eq(host->verdict, VERDICT_INCOMPLETE);
    assert_missed_exactly(0, 4);
}
END_TEST

START_TEST(the_list_is_believed_only_with_the_right_signature)
{
    EVP_PKEY *keys[] = {EVP_PKEY_Q_keygen(NULL, NULL, "ED25519"),
                        EVP_PKEY_Q_keygen(NULL, NULL, "ED25519")};
    struct trust trust = {&keys[_i], 1};
    station->config.signing_key = keys[0];
    host->config.trust = &trust;
    host->loss = 1;
    offer(3, SECOND);
    host->loss = 0;
    world_run(world, 15 * SECOND);
    assert_missed_exactly(0, _i ? 0 : 3);
    EVP_PKEY_free(keys[0]);
    EVP_PKEY_free(keys[1]);
}
END_TEST

static void count_announcements(struct world *observed, const struct flight *flight)
{
    if (scenario_packet(flight).has_fdt)
        *(uint64_t *)observed->observer += flight->size + 28;
}

START_TEST(the_list_takes_under_a_hundredth_of_even_a_slow_link)
{
    station->config.tuning.rate = 128000;
    offer(2000, 0);
    world_run(world, 30 * MINUTE);
    ck_assert_uint_eq(station_count(station, COUNT_FILES_DELIVERED), 2000);
    offer(1, 5 * SECOND);

    uint64_t bytes = 0;
    world->observe = count_announcements;
    world->observer = &bytes;
    world_run(world, MINUTE);
    ck_assert_uint_gt(bytes, 0);
    ck_assert_uint_lt(bytes, station->config.tuning.rate / 8 * 60 / 100);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, each_file_of_a_ten_minute_cut_is_named_once);
    tcase_add_test(tests, the_alarm_does_not_wait_for_files_to_go_off_offer);
    tcase_add_loop_test(tests, the_files_of_a_bundle_that_came_in_part_are_named, 0, 2);
    tcase_add_loop_test(tests, a_restart_raises_no_false_alarm_and_hides_no_loss, 0, 2);
    tcase_add_test(tests, a_one_off_sender_names_what_was_missed_before_it_closes);
    tcase_add_loop_test(tests, the_list_is_believed_only_with_the_right_signature, 0, 2);
    tcase_add_test(tests, the_list_takes_under_a_hundredth_of_even_a_slow_link);
}
