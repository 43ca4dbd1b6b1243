/* The simulated link does what its settings say, alone and as a part of the world. */
#include "tests/simulation/scenario.h"

/* At this rate a packet of 1000 bytes takes a millisecond. */
#define RATE (UINT64_C(8) * MBIT)

enum {
    SIZE = 1000,
    TRIALS = 100000,
};

START_TEST(a_queue_spaces_packets_and_drops_its_tail)
{
    struct link link = {.settings = {.rate = RATE, .queue = 3500, .delay = 7 * MILLISECOND}};
    for (uint64_t i = 1; i <= 3; i++)
        ck_assert_uint_eq(link_carry(&link, 0, SIZE), (7 + i) * MILLISECOND);
    ck_assert_uint_eq(link_carry(&link, 0, SIZE), NEVER);
    ck_assert_uint_eq(link_carry(&link, 0, 500), 10500);
    ck_assert_uint_eq(link_backlog(&link, MILLISECOND), 2500);
    ck_assert_uint_eq(link.tally.overflowed, 1);
    ck_assert_uint_eq(link.tally.bytes, 3500);

    link.settings.overhead = 14;
    ck_assert_uint_eq(link_carry(&link, SECOND, SIZE), SECOND + 8014);
}
END_TEST

START_TEST(a_policer_passes_its_bucket_and_its_rate_without_delay)
{
    struct link link = {.settings = {.rate = RATE, .bucket = UINT64_C(10) * SIZE}};
    uint64_t passed = 0;
    for (uint64_t now = 0; now <= SECOND; now += 250) {
        uint64_t arrival = link_carry(&link, now, SIZE);
        ck_assert(arrival == now || arrival == NEVER);
        passed += arrival == now;
    }
    ck_assert_uint_eq(passed, 1010);
}
END_TEST

START_TEST(an_outage_comes_once_or_again_and_again)
{
    struct link link = {.settings = {.outage = 10, .outage_at = 50, .outage_every = _i ? 100 : 0}};
    for (uint64_t now = 0; now < 300; now++) {
        bool is_cut = (_i || now < 100) && now % 100 >= 50 && now % 100 < 60;
        ck_assert_uint_eq(link_carry(&link, now, SIZE), is_cut ? NEVER : now);
    }
    ck_assert_uint_eq(link.tally.lost_in_outages, _i ? 30 : 10);
}
END_TEST

START_TEST(loss_has_its_share_and_its_runs_their_length)
{
    struct link link = {.settings = {.loss = 0.2, .burst = _i ? 5 : 0}, .random = unit_seed()};
    double runs = 0;
    bool was_lost = false;
    for (uint64_t now = 0; now < TRIALS; now++) {
        bool lost = link_carry(&link, now, SIZE) == NEVER;
        runs += lost && !was_lost;
        was_lost = lost;
    }
    ck_assert_double_eq_tol((double)link.tally.lost / TRIALS, 0.2, 0.02);
    ck_assert_double_eq_tol((double)link.tally.lost / runs, _i ? 5 : 1.25, 0.4);
}
END_TEST

START_TEST(jitter_reorders_unless_it_is_told_not_to)
{
    struct link link = {.settings = {.delay = 500, .jitter = 1000, .punctual = 0.5, .ordered = _i},
                        .random = unit_seed()};
    uint64_t latest = 0;
    uint64_t overtaking = 0;
    uint64_t total = 0;
    uint64_t strays = 0;
    for (uint64_t now = 0; now < UINT64_C(100) * TRIALS; now += 100) {
        uint64_t arrival = link_carry(&link, now, SIZE);
        strays += arrival < now + 500 || arrival >= now + 1500;
        overtaking += arrival < latest;
        latest = max64(latest, arrival);
        total += arrival - now;
    }
    ck_assert_uint_eq(strays, 0);
    ck_assert(_i ? overtaking == 0 : overtaking > TRIALS / 4);
    if (!_i)
        ck_assert_double_eq_tol((double)total / TRIALS, 750, 10);
}
END_TEST

START_TEST(a_route_changes_at_its_time)
{
    struct link link = {.settings.delay = 50};
    link_change(&link, 100, (struct link_settings){.delay = 5});
    link_change(&link, 200, (struct link_settings){.rate = RATE, .queue = SIZE});
    link_change(&link, 300, (struct link_settings){0});
    ck_assert_uint_eq(link_carry(&link, 99, SIZE), 149);
    ck_assert_uint_eq(link_carry(&link, 100, SIZE), 105);
    ck_assert_uint_eq(link_carry(&link, 200, SIZE), 1200);
    link_clear(&link);
}
END_TEST

START_TEST(flights_come_by_their_arrival_and_then_in_their_order)
{
    uint64_t random = unit_seed();
    struct flight_queue queue = {0};
    for (uint64_t i = 0; i < 1000; i++) {
        struct flight *flight =
            flight_new((struct address){0}, (struct span){(uint8_t[1]){0}, 1}, 1);
        flight->index = i;
        flight_queue_add(&queue, flight, i % 2 ? 50 + i % 7 : random_next(&random) % 50);
    }
    uint64_t taken = 0;
    uint64_t last = 0;
    for (struct flight *flight; (flight = flight_queue_take(&queue, 49)); taken++) {
        ck_assert_uint_ge(flight->arrival * 1000 + flight->index, last);
        last = flight->arrival * 1000 + flight->index;
        free(flight);
    }
    ck_assert_uint_eq(taken, 500);
    flight_queue_clear(&queue);
}
END_TEST

START_TEST(a_port_limits_its_own_receiver_and_the_shared_link_all)
{
    struct world *world = scenario_world(0, true);
    world->shared.settings = (struct link_settings){.rate = 2 * RATE, .queue = 10000};
    struct audient *fast = scenario_silent(world, 0);
    struct audient *slow = scenario_silent(world, 0);
    slow->down.settings = (struct link_settings){.rate = RATE, .queue = 10000};
    struct station *station = world_add_station(world, "raptorq");
    station->config.tuning.rate = 3 * RATE;
    station_offer_all(station, 1, 64 * MIB);
    world_run(world, SECOND);
    ck_assert_double_eq_tol((double)fast->bytes_arrived, 2e6, 2e4);
    ck_assert_double_eq_tol((double)slow->bytes_arrived, 1e6, 2e4);
    world_free(world);
}
END_TEST

static void note_round_trip(void *context, const struct peer_progress *peer)
{
    *(uint64_t *)context = peer->round_trip;
}

START_TEST(a_file_crosses_unequal_paths_to_a_host_with_its_own_clock)
{
    struct world *world = scenario_world(0, false);
    struct audient *audient = world_add_audient(world, 0);
    audient->down.settings = (struct link_settings){
        .loss = 0.05, .burst = 4, .delay = 10 * MILLISECOND, .jitter = 4 * MILLISECOND};
    audient->up.settings.delay = 90 * MILLISECOND;
    audient->clock_offset = -500 * (int64_t)SECOND;
    audient->clock_drift = 100;
    ck_assert_uint_eq(audient_clock(audient, world->now + 10 * SECOND), 510 * SECOND + 1000);

    struct station *station = world_add_station(world, "raptorq");
    station_expect(station, 1);
    station_offer_all(station, 1, 200 * KIB);
    ck_assert(world_run_all(world, MINUTE));
    ck_assert(scenario_all_succeeded(world, station));
    uint64_t round_trip = 0;
    sender_visit_peers(station->sender, note_round_trip, &round_trip);
    ck_assert_double_eq_tol((double)round_trip / MILLISECOND, 104, 5);
    world_free(world);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, a_queue_spaces_packets_and_drops_its_tail);
    tcase_add_test(tests, a_policer_passes_its_bucket_and_its_rate_without_delay);
    tcase_add_loop_test(tests, an_outage_comes_once_or_again_and_again, 0, 2);
    tcase_add_loop_test(tests, loss_has_its_share_and_its_runs_their_length, 0, 2);
    tcase_add_loop_test(tests, jitter_reorders_unless_it_is_told_not_to, 0, 2);
    tcase_add_test(tests, a_route_changes_at_its_time);
    tcase_add_test(tests, flights_come_by_their_arrival_and_then_in_their_order);
    tcase_add_test(tests, a_port_limits_its_own_receiver_and_the_shared_link_all);
    tcase_add_test(tests, a_file_crosses_unequal_paths_to_a_host_with_its_own_clock);
}
