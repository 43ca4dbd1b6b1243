#include "tests/simulation/scenario.h"

struct bottleneck {
    uint64_t mbit;
    uint64_t queue; /* milliseconds, as are the next two */
    uint64_t delay;
    uint64_t settling;
    double loss;
    size_t receivers;
};

static const struct bottleneck bottlenecks[] = {
    {100, 50, 1, 300, 0, 1},        {100, 50, 1, 1000, 0.05, 4}, {100, 50, 1, 1500, 0.2, 4},
    {1000, 20, 1, 500, 0, 1},       {5, 200, 10, 3000, 0.02, 2}, {100, 100, 25, 3000, 0.05, 4},
    {50, 300, 300, 20000, 0.01, 2}, {100, 2, 1, 1000, 0, 1},     {100, 2, 1, 1000, 0.05, 4},
    {100, 50, 1, 2000, 0.05, 100},
};

static struct station *endless_sender(struct world *world, uint64_t rate)
{
    struct station *station = world_add_station(world, "raptorq");
    station_expect(station, world->audients.count);
    station->config.tuning.rate = rate;
    return station;
}

static uint64_t rate_of(const struct station *station)
{
    struct sender_progress progress;
    sender_progress(station->sender, &progress);
    return progress.rate;
}

START_TEST(auto_fills_the_bottleneck_and_wastes_little)
{
    const struct bottleneck *link = &bottlenecks[_i];
    struct world *world = scenario_world(_i, true);
    world->link_rate = link->mbit * MBIT;
    world->link_queue = link->queue * MILLISECOND;
    world->delay = link->delay * MILLISECOND;
    for (size_t i = 0; i < link->receivers; i++)
        world_add_audient(world, link->loss);
    station_offer_all(endless_sender(world, 0), 1, 1024 * MIB);
    world_run(world, link->settling * MILLISECOND);

    uint64_t duration = max64(5 * SECOND, 100 * world->delay);
    uint64_t datagrams = world->datagrams;
    world->link_bytes = world->link_drops = 0;
    world_run(world, duration);
    double use = (double)world->link_bytes * 8 / (double)(link->mbit * duration);
    double waste = (double)world->link_drops / (double)(world->datagrams - datagrams);
    ck_assert_double_ge(use, 0.9);
    ck_assert_double_le(waste, link->queue < 10 ? 0.08 : 0.01);
    world_free(world);
}
END_TEST

START_TEST(two_senders_share_a_bottleneck)
{
    struct world *world = scenario_world(0, true);
    world->link_rate = UINT64_C(100) * MBIT;
    world->link_queue = 50 * MILLISECOND;
    world_add_audient(world, 0);
    struct station *first = endless_sender(world, 0);
    station_offer_all(first, 1, 1024 * MIB);
    world_run(world, SECOND);
    struct station *second = endless_sender(world, 0);
    station_offer_all(second, 1, 1000 * MIB);
    world_run(world, 10 * SECOND);
    ck_assert_uint_ge(min64(rate_of(first), rate_of(second)), UINT64_C(20) * MBIT);
    world_free(world);
}
END_TEST

START_TEST(auto_stays_at_its_first_rate_while_nobody_reports)
{
    struct world *world = scenario_world(0, true);
    struct station *station = endless_sender(world, 0);
    station_offer_all(station, 1, 64 * MIB);
    world_run(world, 10 * SECOND);
    ck_assert_uint_eq(rate_of(station), UINT64_C(10) * MBIT);
    world_free(world);
}
END_TEST

START_TEST(auto_keeps_its_bounds_and_yields_to_a_backlog)
{
    struct world *world = scenario_world(0, true);
    struct audient *audient = world_add_audient(world, 0);
    struct station *station = endless_sender(world, 0);
    station->config.tuning.min_rate = UINT64_C(20) * MBIT;
    station->config.tuning.max_rate = UINT64_C(300) * MBIT;
    station_offer_all(station, 1, 1024 * MIB);
    world_run(world, SECOND);
    ck_assert_uint_eq(rate_of(station), station->config.tuning.max_rate);

    audient->backlog = 0.9;
    world_run(world, 2 * SECOND);
    ck_assert_uint_eq(rate_of(station), station->config.tuning.min_rate);
    ck_assert(world_run_senders(world, MINUTE));
    ck_assert_str_eq(station->notices.why[NOTICE_RECEIVER_FAILED],
                     "it cannot keep up with min-rate");
    world_free(world);
}
END_TEST

START_TEST(auto_falls_back_when_reports_stop)
{
    struct world *world = scenario_world(0, true);
    struct audient *audient = world_add_audient(world, 0);
    struct station *station = endless_sender(world, 0);
    station->config.tuning.max_rate = UINT64_C(300) * MBIT;
    station_offer_all(station, 1, 1024 * MIB);
    world_run(world, SECOND);
    audient->dead = true;
    world_run(world, 10 * SECOND);
    ck_assert_uint_eq(rate_of(station), UINT64_C(10) * MBIT);
    world_free(world);
}
END_TEST

/* The most bytes in any 10 ms of a second. */
static uint64_t busiest_moment(struct world *world)
{
    uint64_t most = 0;
    for (int i = 0; i < 100; i++) {
        uint64_t before = world->link_bytes;
        world_run(world, 10 * MILLISECOND);
        most = max64(most, world->link_bytes - before);
    }
    return most;
}

START_TEST(a_set_rate_is_kept_evenly_also_after_a_stall)
{
    static const uint64_t mbits[] = {1, 50, 500};
    uint64_t bytes_a_second = mbits[_i] * MBIT / 8;
    struct world *world = scenario_world(0, true);
    struct station *station = endless_sender(world, mbits[_i] * MBIT);
    station_offer_all(station, 1, 1024 * MIB);
    world_run(world, 3 * SECOND);
    ck_assert_double_eq_tol((double)world->link_bytes / 3 / (double)bytes_a_second, 1, 0.005);

    station->stopped = true;
    world_run(world, SECOND);
    station->stopped = false;
    ck_assert_uint_le(busiest_moment(world),
                      bytes_a_second / 100 * 16 / 10 + 2 * (uint64_t)WORLD_MTU);
    world_free(world);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, auto_fills_the_bottleneck_and_wastes_little, 0,
                        sizeof bottlenecks / sizeof *bottlenecks);
    tcase_add_test(tests, two_senders_share_a_bottleneck);
    tcase_add_test(tests, auto_stays_at_its_first_rate_while_nobody_reports);
    tcase_add_test(tests, auto_keeps_its_bounds_and_yields_to_a_backlog);
    tcase_add_test(tests, auto_falls_back_when_reports_stop);
    tcase_add_loop_test(tests, a_set_rate_is_kept_evenly_also_after_a_stall, 0, 3);
}
