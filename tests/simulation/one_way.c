#include "tests/simulation/scenario.h"

START_TEST(files_of_every_awkward_size_arrive_without_a_return_path)
{
    static const uint64_t sizes[] = {
        0, 1, SYMBOL - 1, SYMBOL, SYMBOL + 1, 4096 * SYMBOL - 1, 4096 * SYMBOL, 4096 * SYMBOL + 1,
    };
    struct world *world = scenario_world(0, false);
    struct station *station = world_add_station(world, "raptorq");
    station->config.tuning.loss = 0.1;
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++)
        station_offer(station, (char[]){(char)('a' + i), 0}, sizes[i]);
    sender_end_files(station->sender);
    for (int i = 0; i < 3; i++)
        world_add_audient(world, 0.1)->feedback_loss = 1;

    ck_assert(world_run_all(world, MINUTE));
    ck_assert(scenario_all_succeeded(world, station));
    ck_assert_uint_eq(station_count(station, COUNT_FILES_SENT), sizeof sizes / sizeof *sizes);
    world_free(world);
}
END_TEST

START_TEST(every_code_carries_files_with_and_without_feedback)
{
    for (size_t i = 0; freshet_code_name_at(i); i++) {
        struct world *world = scenario_world(i, false);
        struct station *station = world_add_station(world, freshet_code_name_at(i));
        station->config.tuning.loss = 0.1;
        if (_i)
            station_expect(station, 1);
        world_add_audient(world, 0.1)->config.silent = !_i;
        station_offer(station, "tiny", 100);
        station_offer(station, "small", 20000);
        station_offer_all(station, 1, UNIT_SCALE(700001, 140001));
        ck_assert_msg(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station), "%s",
                      freshet_code_name_at(i));
        world_free(world);
    }
}
END_TEST

START_TEST(a_code_that_is_too_short_repeats_and_says_so)
{
    struct world *world = scenario_world(0, false);
    struct station *station = world_add_station(world, "none");
    scenario_silent(world, 0.05);
    station_offer_all(station, 2, 100000);
    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    ck_assert_uint_eq(station->notices.count[NOTICE_PACKETS_REPEAT], 1);
    world_free(world);
}
END_TEST

START_TEST(thousands_of_one_packet_files_all_survive_the_stated_loss)
{
    struct world *world = scenario_world(0, false);
    struct station *station = world_add_station(world, "raptorq");
    station->config.tuning.loss = 0.2;
    scenario_silent(world, 0.2);
    station_offer_all(station, 3000, 700);
    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    world_free(world);
}
END_TEST

START_TEST(a_block_without_loss_is_never_decoded)
{
    struct world *world = scenario_world(0, true);
    struct station *station = world_add_station(world, "raptorq");
    struct audient *audient = scenario_silent(world, 0);
    station_offer(station, "small", 5000);
    station_offer_all(station, 1, 64 * MIB);
    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    ck_assert_uint_eq(audient->disk.decodes, 0);
    ck_assert_double_le(scenario_cost(station, 64 * MIB), 1.115);
    world_free(world);
}
END_TEST

/* One block has about 300 repair symbols, so this needs the burst spread over several. */
START_TEST(interleaving_spreads_an_outage_over_blocks)
{
    struct world *world = scenario_world(0, true);
    struct station *station = world_add_station(world, "raptorq");
    scenario_silent(world, 0)->outage = (struct interval){20000, 20500};
    station_offer_all(station, 1, 64 * MIB);
    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    world_free(world);
}
END_TEST

START_TEST(too_much_loss_ends_in_failure_and_an_account_of_it)
{
    struct world *world = scenario_world(0, true);
    struct station *station = world_add_station(world, "raptorq");
    struct audient *audient = scenario_silent(world, 0.2);
    station_offer_all(station, 1, 8 * MIB);
    ck_assert(world_run_all(world, 5 * SECOND));
    ck_assert_int_eq(audient->verdict, VERDICT_INCOMPLETE);
    ck_assert_uint_eq(audient->disk.published, 0);
    ck_assert_uint_eq(audient->notices.count[NOTICE_FILE_INCOMPLETE], 1);
    double lost = (double)audient_count(audient, COUNT_PACKETS_LOST);
    ck_assert_double_eq_tol(lost / (double)world->datagrams, 0.2, 0.02);
    world_free(world);
}
END_TEST

START_TEST(a_file_waits_for_a_digest_that_follows)
{
    struct world *world = scenario_world(0, false);
    struct station *station = world_add_station(world, "raptorq");
    struct audient *audient = scenario_silent(world, 0.05);
    station_start(station);
    struct entry entry = {
        .path = (char[]){"big"}, .length = MIB, .digest = DIGEST_FOLLOWS, .tag = 7};
    uint64_t toi = sender_files_offer(&station->files, station->sender, entry, 0);
    sender_end_files(station->sender);
    ck_assert(!world_run_senders(world, 5 * SECOND));
    ck_assert_uint_eq(audient->disk.published, 0);

    sender_set_digest(station->sender, toi, station->files.pending_sha256);
    ck_assert(world_run_all(world, SECOND) && scenario_all_succeeded(world, station));
    world_free(world);
}
END_TEST

START_TEST(a_withdrawn_file_is_not_published_and_the_others_are)
{
    struct world *world = scenario_world(0, true);
    struct station *station = world_add_station(world, "raptorq");
    struct audient *audient = world_add_audient(world, 0.05);
    uint64_t toi = station_offer(station, "changing", 32 * MIB);
    station_offer_all(station, 3, MIB);
    world_run(world, SECOND);
    sender_withdraw(station->sender, toi, CAUSE_CHANGED);

    ck_assert(world_run_all(world, SECOND));
    ck_assert_uint_eq(audient->disk.published, 3);
    ck_assert_uint_eq(audient->notices.count[NOTICE_FILE_WITHDRAWN], 1);
    ck_assert_int_eq(audient->verdict, VERDICT_INCOMPLETE);
    world_free(world);
}
END_TEST

START_TEST(a_session_without_files_ends_well)
{
    struct world *world = scenario_world(0, false);
    struct station *station = world_add_station(world, "raptorq");
    station_expect(station, 1);
    world_add_audient(world, 0.1);
    station_offer_all(station, 0, 0);
    ck_assert(world_run_all(world, SECOND) && scenario_all_succeeded(world, station));
    ck_assert(station_succeeded(station));
    world_free(world);
}
END_TEST

static void note_highest_toi(struct world *world, const struct flight *flight)
{
    uint64_t *highest = world->observer;
    *highest = max64(*highest, scenario_packet(flight).toi);
}

/* With the least MTU, one object ends at about 7 GiB. */
START_TEST(a_file_beyond_one_object_travels_in_segments)
{
    struct world *world = scenario_world(0, true);
    uint64_t highest_toi = 0;
    world->observe = note_highest_toi;
    world->observer = &highest_toi;
    struct station *station = world_add_station(world, "raptorq");
    station->config.mtu = 576;
    station->config.tuning.rate = UINT64_C(5000) * MBIT;
    station_expect(station, 1);
    world_add_audient(world, 0.001);
    station_offer_all(station, 1, 7300 * MIB);
    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    ck_assert_uint_gt(highest_toi, 1);
    world_free(world);
}
END_TEST

START_TEST(packets_wait_while_storage_is_choked)
{
    struct world *world = scenario_world(0, false);
    struct station *station = world_add_station(world, "raptorq");
    station->config.tuning.loss = 0;
    struct audient *audient = scenario_silent(world, 0);
    station_offer_all(station, 1, 4 * MIB);
    world_run(world, 100 * MILLISECOND);
    audient->disk.choked = true;
    world_run(world, 150 * MILLISECOND);
    audient->disk.choked = false;
    ck_assert(world_run_all(world, SECOND) && scenario_all_succeeded(world, station));
    world_free(world);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, files_of_every_awkward_size_arrive_without_a_return_path);
    tcase_add_loop_test(tests, every_code_carries_files_with_and_without_feedback, 0, 2);
    tcase_add_test(tests, a_code_that_is_too_short_repeats_and_says_so);
    tcase_add_test(tests, thousands_of_one_packet_files_all_survive_the_stated_loss);
    tcase_add_test(tests, a_block_without_loss_is_never_decoded);
    tcase_add_test(tests, interleaving_spreads_an_outage_over_blocks);
    tcase_add_test(tests, too_much_loss_ends_in_failure_and_an_account_of_it);
    tcase_add_test(tests, a_file_waits_for_a_digest_that_follows);
    tcase_add_test(tests, a_withdrawn_file_is_not_published_and_the_others_are);
    tcase_add_test(tests, a_session_without_files_ends_well);
    if (UNIT_SCALE(true, false)) /* segments.c takes the same paths */
        tcase_add_test(tests, a_file_beyond_one_object_travels_in_segments);
    tcase_add_test(tests, packets_wait_while_storage_is_choked);
}
