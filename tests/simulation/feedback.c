#include "tests/simulation/crowd.h"
#include "tests/simulation/scenario.h"

static struct station *expecting(struct world *world, uint64_t receivers, double loss)
{
    struct station *station = world_add_station(world, "raptorq");
    station_expect(station, receivers);
    for (uint64_t i = 0; i < receivers; i++)
        world_add_audient(world, loss);
    return station;
}

/* The time that the bytes alone would take at 100 Mbit/s. */
static double floors_since(uint64_t began, uint64_t ended, uint64_t bytes, double loss)
{
    return (double)(ended - began) / ((double)bytes * 8 / 100 / (1 - loss));
}

START_TEST(repair_costs_little_more_than_the_worst_receiver_lost)
{
    static const double losses[] = {0, 0.05, 0.2, 0.5};
    double loss = losses[_i];
    struct world *world = scenario_world(_i, true);
    struct station *station = expecting(world, 4, loss);
    uint64_t began = world->now;
    station_offer_all(station, 1, 64 * MIB);

    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    ck_assert(station_succeeded(station));
    ck_assert_double_le(scenario_cost(station, 64 * MIB) * (1 - loss), 1.04 + loss / 12);
    ck_assert_double_le(floors_since(began, station->finished_at, 64 * MIB, loss),
                        1.06 + loss / 10);
    world_free(world);
}
END_TEST

START_TEST(small_files_are_repaired_one_symbol_at_a_time)
{
    struct world *world = scenario_world(0, false);
    struct station *station = expecting(world, 4, 0.01);
    station_offer_all(station, 2000, 4096);
    ck_assert(world_run_all(world, SECOND) && scenario_all_succeeded(world, station));
    ck_assert_double_le(scenario_cost(station, 2000 * UINT64_C(4096)), 1.13);
    world_free(world);
}
END_TEST

START_TEST(lost_requests_and_confirmations_cost_little_time)
{
    struct world *world = scenario_world(_i, true);
    struct station *station = expecting(world, 4, 0.2);
    for (size_t i = 0; i < 4; i++)
        ((struct audient *)deque_at(&world->audients, i))->feedback_loss = 0.5;
    uint64_t began = world->now;
    station_offer_all(station, 3, 20 * MIB);
    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    ck_assert(station_succeeded(station));
    ck_assert_double_le(floors_since(began, station->finished_at, 60 * MIB, 0.2), 1.15);
    world_free(world);
}
END_TEST

START_TEST(a_satellite_delay_does_not_multiply_the_repair)
{
    struct world *world = scenario_world(0, true);
    world->delay = 300 * MILLISECOND;
    struct station *station = expecting(world, 4, 0.1);
    station_offer_all(station, 1, 64 * MIB);
    ck_assert(world_run_all(world, 10 * SECOND) && scenario_all_succeeded(world, station));
    ck_assert_double_le(scenario_cost(station, 64 * MIB) * 0.9, 1.06);
    world_free(world);
}
END_TEST

START_TEST(a_latecomer_is_caught_up_after_the_others_are_done)
{
    struct world *world = scenario_world(0, true);
    struct station *station = expecting(world, 2, 0.05);
    struct audient *punctual = deque_at(&world->audients, 0);
    struct audient *late = deque_at(&world->audients, 1);
    uint64_t began = world->now;
    station_offer(station, "first", 16 * MIB);
    station_offer_all(station, 2000, 16 * KIB);
    late->dead = true;
    world_run(world, _i ? 10 * SECOND : 2500 * MILLISECOND);
    late->dead = false;

    ck_assert(world_run_all(world, 7 * SECOND) && scenario_all_succeeded(world, station));
    ck_assert(station_succeeded(station));
    ck_assert_double_le(floors_since(began, punctual->published_at, 47 * MIB, 0.05), 1.15);
    world_free(world);
}
END_TEST

START_TEST(a_dead_receiver_is_given_up_and_delays_no_other)
{
    struct world *world = scenario_world(0, true);
    struct station *station = expecting(world, 3, 0.05);
    uint64_t began = world->now;
    station_offer_all(station, 1, 32 * MIB);
    world_run(world, SECOND);
    ((struct audient *)deque_at(&world->audients, 0))->dead = true;

    ck_assert(world_run_receivers(world, MINUTE) && scenario_all_succeeded(world, station));
    ck_assert_double_le(floors_since(began, world->now, 32 * MIB, 0.05), 1.1);
    ck_assert(world_run_senders(world, MINUTE) && !station_succeeded(station));
    ck_assert_double_eq_tol((double)(world->now - began) / SECOND, 30.5, 0.7);
    ck_assert_uint_eq(station_peers_in(station, PEER_SILENT), 1);
    ck_assert_uint_eq(station_peers_in(station, PEER_COMPLETE), 2);
    world_free(world);
}
END_TEST

START_TEST(a_hopeless_receiver_is_given_up_and_delays_no_other)
{
    struct world *world = scenario_world(0, true);
    struct station *station = expecting(world, 2, 0.05);
    struct audient *good = deque_at(&world->audients, 0);
    struct audient *bad = deque_at(&world->audients, 1);
    station->config.timeout = 5 * SECOND;
    bad->loss = _i ? 0.92 : 0;
    bad->disk.choked = !_i;
    uint64_t began = world->now;
    station_offer_all(station, 1, 64 * MIB);

    ck_assert(world_run_senders(world, _i ? 10 * SECOND : 70 * SECOND));
    ck_assert_uint_eq(station_peers_in(station, PEER_SLOW), 1);
    ck_assert_double_le(floors_since(began, good->published_at, 64 * MIB, 0.05), 1.12);
    world_free(world);
}
END_TEST

START_TEST(hosts_that_share_a_name_count_apart)
{
    static char web[] = "web";
    static char database[] = "db";
    static char *const names[] = {web, web, database};
    struct world *world = scenario_world(0, true);
    struct station *station = expecting(world, 3, 0);
    station->config.expect_names = names;
    station->config.timeout = 3 * SECOND;
    for (size_t i = 0; i < 3; i++)
        ((struct audient *)deque_at(&world->audients, i))->config.name = _i ? web : names[i];
    station_offer_all(station, 1, MIB);

    ck_assert(world_run_all(world, _i ? 4 * SECOND : SECOND / 2));
    ck_assert_int_eq(station_succeeded(station), !_i);
    ck_assert_uint_eq(station_peers_in(station, PEER_COMPLETE), 3);
    ck_assert_uint_eq(station_peers_in(station, PEER_ABSENT), _i);
    world_free(world);
}
END_TEST

static struct audient *add_on_the_host_of(const struct audient *other)
{
    struct audient *audient = world_add_audient(other->world, 0);
    audient->address = other->address;
    return audient;
}

/* It is restarted after it has confirmed, or midway; and the other receiver never comes. */
START_TEST(a_restarted_receiver_counts_once)
{
    struct world *world = scenario_world(0, true);
    struct station *station = world_add_station(world, "raptorq");
    station_expect(station, 2);
    station->config.timeout = 5 * SECOND;
    struct audient *first_run = world_add_audient(world, 0);
    station_offer_all(station, 1, 4 * MIB);
    world_run(world, _i ? SECOND : SECOND / 10);
    first_run->dead = true;
    world_run(world, SECOND / 10);
    add_on_the_host_of(first_run);

    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    ck_assert(!station_succeeded(station));
    ck_assert_uint_eq(station_peers_in(station, PEER_COMPLETE), 1);
    ck_assert_uint_eq(station_peers_in(station, PEER_SILENT), 0);
    world_free(world);
}
END_TEST

START_TEST(receivers_that_share_an_address_count_apart)
{
    enum {
        SIDE_BY_SIDE,
        OTHER_DIRECTORY,
        OTHER_NAME,
    };
    struct world *world = scenario_world(0, true);
    struct station *station = world_add_station(world, "raptorq");
    station_expect(station, 2);
    struct audient *first = world_add_audient(world, 0);
    station_offer_all(station, 1, MIB);
    world_run(world, _i == SIDE_BY_SIDE ? 0 : SECOND);

    struct audient *second = add_on_the_host_of(first);
    second->config.directory_id = first->config.directory_id + (_i == OTHER_DIRECTORY);
    second->config.name = _i == OTHER_NAME ? "other" : first->config.name;
    second->outage = (struct interval){0, 800}; /* so the first has confirmed before it speaks */
    ck_assert(world_run_all(world, MINUTE) && station_succeeded(station));
    ck_assert_uint_eq(station_peers_in(station, PEER_COMPLETE), 2);
    world_free(world);
}
END_TEST

START_TEST(silent_and_talking_receivers_share_a_session)
{
    struct world *world = scenario_world(0, true);
    struct station *station = expecting(world, 1, 0);
    station->config.tuning.loss = 0.1;
    struct audient *silent = scenario_silent(world, 0.1);
    world_add_audient(world, 0.3);
    station_offer_all(station, 1, 4 * MIB);
    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    ck_assert_uint_eq(silent->bytes_reported, 0);
    world_free(world);
}
END_TEST

START_TEST(a_receiver_that_nobody_expected_is_repaired_too)
{
    struct world *world = scenario_world(_i, true);
    struct station *station = world_add_station(world, "raptorq");
    world_add_audient(world, 0.3);
    station_offer_all(station, 1, MIB);
    ck_assert(world_run_all(world, 3 * SECOND) && scenario_all_succeeded(world, station));
    world_free(world);
}
END_TEST

START_TEST(a_transfer_goes_on_after_the_link_was_down)
{
    struct world *world = scenario_world(0, true);
    struct station *station = expecting(world, 1, 0.05);
    struct audient *audient = deque_at(&world->audients, 0);
    station_offer_all(station, 20, MIB);
    world_run(world, SECOND / 2);
    audient->loss = 1;
    world_run(world, 20 * SECOND);
    audient->loss = 0.05;
    ck_assert(world_run_all(world, 3 * SECOND) && scenario_all_succeeded(world, station));
    ck_assert(station_succeeded(station));
    world_free(world);
}
END_TEST

START_TEST(a_receiver_that_cannot_store_a_file_is_reported)
{
    struct world *world = scenario_world(0, true);
    struct station *station = expecting(world, 1, 0);
    struct audient *audient = deque_at(&world->audients, 0);
    audient->disk.full = true;
    station_offer_all(station, 1, MIB);
    ck_assert(world_run_all(world, SECOND) && !station_succeeded(station));
    ck_assert_uint_eq(station_peers_in(station, PEER_FAILED), 1);
    ck_assert_int_eq(audient->verdict, VERDICT_INCOMPLETE);
    world_free(world);
}
END_TEST

START_TEST(a_service_recovers_when_its_disk_has_room_again)
{
    struct world *world = scenario_world(0, true);
    struct station *station = expecting(world, 1, 0);
    struct audient *audient = deque_at(&world->audients, 0);
    audient->config.once = false;
    audient->disk.full = true;
    station_offer_all(station, 1, MIB);
    world_run(world, 2 * SECOND);
    audient->disk.full = false;
    ck_assert(world_run_senders(world, 10 * SECOND) && station_succeeded(station));
    ck_assert(audient_has_all(audient, station));
    world_free(world);
}
END_TEST

START_TEST(a_crowd_is_heard_at_a_bounded_rate_and_all_confirm)
{
    uint64_t receivers = UNIT_SCALE(10000, 1000);
    struct crowd_result result = crowd_run(unit_seed(), receivers, 2 * MIB, _i);
    ck_assert_uint_eq(result.finished, receivers);
    ck_assert(!_i || result.confirmed == receivers);
    ck_assert_double_le(result.seconds, 20);
    ck_assert_uint_le(result.peak_reports, _i ? 2400 : 5000);
}
END_TEST

START_TEST(a_crowd_costs_little_more_than_one_receiver)
{
    uint64_t receivers = UNIT_SCALE(500, 100);
    struct crowd_result result = crowd_run(unit_seed(), receivers, 32 * MIB, true);
    ck_assert_uint_eq(result.confirmed, receivers);
    ck_assert_double_le(result.wire, 1.14);
    ck_assert_double_le(result.feedback, 0.02);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, repair_costs_little_more_than_the_worst_receiver_lost, 0, 4);
    tcase_add_test(tests, small_files_are_repaired_one_symbol_at_a_time);
    tcase_add_loop_test(tests, lost_requests_and_confirmations_cost_little_time, 0, 5);
    tcase_add_test(tests, a_satellite_delay_does_not_multiply_the_repair);
    tcase_add_loop_test(tests, a_latecomer_is_caught_up_after_the_others_are_done, 0, 2);
    tcase_add_test(tests, a_dead_receiver_is_given_up_and_delays_no_other);
    tcase_add_loop_test(tests, a_hopeless_receiver_is_given_up_and_delays_no_other, 0, 2);
    tcase_add_loop_test(tests, hosts_that_share_a_name_count_apart, 0, 2);
    tcase_add_loop_test(tests, a_restarted_receiver_counts_once, 0, 2);
    tcase_add_loop_test(tests, receivers_that_share_an_address_count_apart, 0, 3);
    tcase_add_test(tests, silent_and_talking_receivers_share_a_session);
    tcase_add_loop_test(tests, a_receiver_that_nobody_expected_is_repaired_too, 0, 20);
    tcase_add_test(tests, a_transfer_goes_on_after_the_link_was_down);
    tcase_add_test(tests, a_receiver_that_cannot_store_a_file_is_reported);
    tcase_add_test(tests, a_service_recovers_when_its_disk_has_room_again);
    tcase_add_test(tests, a_crowd_costs_little_more_than_one_receiver);
    tcase_add_loop_test(tests, a_crowd_is_heard_at_a_bounded_rate_and_all_confirm, 0, 2);
}
