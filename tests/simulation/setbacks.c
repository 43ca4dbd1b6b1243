/* What must only delay a delivery: a receiver at its limits, restarts, and counters that wrap. */
#include "proto/send/sender.c" /* NOLINT(bugprone-suspicious-include): to move its count on */
#include "tests/simulation/scenario.h"

static struct station *expecting_sender(struct world *world, uint64_t linger)
{
    struct station *station = world_add_station(world, "raptorq");
    station->config.linger = linger;
    station_expect(station, 1);
    station_start(station);
    return station;
}

START_TEST(files_that_storage_has_no_room_for_wait_their_turn)
{
    struct world *world = scenario_world(0, true);
    struct station *station = expecting_sender(world, NEVER);
    struct audient *audient = world_add_audient(world, 0.05);
    audient->config.in_order = true;
    audient->disk.room = 50;
    station_offer_all(station, 300, 5000);
    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    world_free(world);
}
END_TEST

START_TEST(announcements_leave_memory_to_receive_their_files_in)
{
    struct world *world = scenario_world(0, true);
    struct station *station = expecting_sender(world, NEVER);
    station_offer_all(station, 150, 1000 * SYMBOL);
    world_run(world, 20 * SECOND);
    struct audient *audient = world_add_audient(world, 0);
    audient->config.limits.memory = 128 * KIB;
    ck_assert(world_run_all(world, 5 * MINUTE) && scenario_all_succeeded(world, station));
    world_free(world);
}
END_TEST

START_TEST(a_receiver_at_max_objects_does_not_wear_out_its_requests)
{
    struct world *world = scenario_world(0, true);
    struct station *station = expecting_sender(world, NEVER);
    struct audient *audient = world_add_audient(world, 0);
    audient->config.limits.objects = 512;
    audient->disk.choked = true;
    station_offer_all(station, 600, 100);
    world_run(world, MINUTE);
    audient->disk.choked = false;
    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    world_free(world);
}
END_TEST

START_TEST(a_service_whose_disk_fails_for_long_is_served_again)
{
    struct world *world = scenario_world(0, true);
    struct station *station = expecting_sender(world, SECOND);
    struct audient *audient = world_add_audient(world, 0.05);
    audient->config.once = false;
    audient->disk.full = true;
    station_offer(station, "file", MIB);
    world_run(world, 4 * MINUTE);
    ck_assert_uint_eq(station->notices.count[NOTICE_FILE_UNDELIVERED], 1);

    audient->disk.full = false;
    world_run(world, 10 * MINUTE);
    ck_assert(audient_has_all(audient, station));
    ck_assert_uint_eq(station->files.delivered, 1);
    world_free(world);
}
END_TEST

START_TEST(the_first_file_stays_on_offer_until_receivers_have_had_a_turn)
{
    struct world *world = scenario_world((uint64_t)_i, true);
    struct station *station = world_add_station(world, "raptorq");
    station->config.linger = SECOND / 10;
    world_add_audient(world, 0.2);
    station_start(station);
    station_offer_all(station, 1, 200 * SYMBOL);
    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    world_free(world);
}
END_TEST

START_TEST(a_restarted_sender_redeems_the_session_that_times_out_after_it)
{
    struct world *world = scenario_world(0, true);
    struct audient *audient = scenario_silent(world, 0);
    audient->config.timeout = SECOND;
    struct station *first = world_add_station(world, "raptorq");
    station_start(first);
    station_offer_all(first, 1, 10 * MIB);
    world_run(world, 100 * MILLISECOND);
    first->stopped = true;
    world_run(world, 100 * MILLISECOND);

    struct station *second = world_add_station(world, "raptorq");
    station_start(second);
    station_offer_all(second, 1, MIB);
    ck_assert(world_run_receivers(world, MINUTE) && scenario_all_succeeded(world, second));
    world_free(world);
}
END_TEST

START_TEST(one_finished_session_does_not_cut_short_the_storing_of_another)
{
    struct world *world = scenario_world(0, true);
    struct audient *audient = scenario_silent(world, 0);
    struct station *slow = world_add_station(world, "raptorq");
    station_start(slow);
    station_offer_all(slow, 1, MIB);
    world_run(world, 50 * MILLISECOND);
    audient->disk.choked = true;

    struct station *quick = world_add_station(world, "raptorq");
    station_start(quick);
    station_offer(quick, "empty", 0);
    sender_end_files(quick->sender);
    ck_assert(!world_run_receivers(world, 10 * SECOND));
    audient->disk.choked = false;
    ck_assert(world_run_receivers(world, MINUTE));
    ck_assert_uint_eq(audient->disk.published, 2);
    world_free(world);
}
END_TEST

START_TEST(a_latecomer_is_served_after_billions_of_datagrams)
{
    struct world *world = scenario_world(0, true);
    struct station *station = expecting_sender(world, SECOND);
    station_offer(station, "file", MIB);
    world_run(world, SECOND);
    struct audient *first = world_add_audient(world, 0.3);
    first->disk.full = true;
    first->config.once = false;
    world_run(world, SECOND);
    first->dead = true;
    world_run(world, MINUTE);

    station->sender->sequence += UINT32_C(3) << 30;
    struct audient *second = world_add_audient(world, 0.05);
    world_run(world, 30 * SECOND);
    ck_assert(audient_has_all(second, station));
    world_free(world);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, files_that_storage_has_no_room_for_wait_their_turn);
    tcase_add_test(tests, announcements_leave_memory_to_receive_their_files_in);
    tcase_add_test(tests, a_receiver_at_max_objects_does_not_wear_out_its_requests);
    tcase_add_test(tests, a_service_whose_disk_fails_for_long_is_served_again);
    tcase_add_loop_test(tests, the_first_file_stays_on_offer_until_receivers_have_had_a_turn, 0, 4);
    tcase_add_test(tests, a_restarted_sender_redeems_the_session_that_times_out_after_it);
    tcase_add_test(tests, one_finished_session_does_not_cut_short_the_storing_of_another);
    tcase_add_test(tests, a_latecomer_is_served_after_billions_of_datagrams);
}
