#include "proto/send/flow.h"
#include "tests/simulation/random_link.h"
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
    world_run(world, 5 * SECOND);
    uint64_t firsts = station_count(first, COUNT_BYTES_SENT);
    uint64_t seconds = station_count(second, COUNT_BYTES_SENT);
    world_run(world, 10 * SECOND);
    uint64_t least = min64(station_count(first, COUNT_BYTES_SENT) - firsts,
                           station_count(second, COUNT_BYTES_SENT) - seconds);
    ck_assert_uint_ge(least * 8 / 10, UINT64_C(20) * MBIT);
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

/* Bad links of 20 Mbit/s */

#define FILE_SIZE UINT64_C(50000000)
#define LINK_RATE (UINT64_C(20) * MBIT)
#define JITTER (10 * MILLISECOND)

struct bad_link {
    uint64_t delay; /* milliseconds */
    struct link_settings shared;
    struct link_settings down;
    struct link_settings up;
    size_t receivers;
    bool uploads;
    double time; /* over the floor, at most */
    double cost; /* likewise, with Ethernet's headers */
};

static const struct bad_link bad_links[] = {
    {300, {.queue = 1500000}, {.loss = 0.01}, {0}, 1, false, 1.25, 1.12},
    {300, {.queue = 65536}, {.loss = 0.01}, {0}, 1, false, 1.25, 1.12},
    {20,
     {.queue = 100000},
     {.loss = 0.01, .jitter = JITTER},
     {.jitter = JITTER},
     1,
     false,
     1.15,
     1.10},
    {20, {.queue = 100000}, {.jitter = 3 * JITTER, .ordered = true}, {0}, 1, false, 1.25, 1.12},
    {10, {.queue = 100000}, {0}, {.jitter = 10 * JITTER}, 8, false, 1.15, 1.08},
    {10, {.queue = 100000}, {0}, {.rate = 500000, .queue = 64000}, 1, true, 1.15, 1.08},
    {20, {.bucket = 32000}, {0}, {0}, 1, false, 1.15, 1.12},
    {20, {.queue = 8000}, {0}, {0}, 1, false, 1.15, 1.12},
};

static struct world *behind_link(uint64_t variant, uint64_t delay, struct link_settings shared)
{
    struct world *world = scenario_world(variant, true);
    world->delay = delay * MILLISECOND;
    world->batch = MILLISECOND;
    world->shared.settings = shared;
    world->shared.settings.rate = LINK_RATE;
    world->shared.settings.overhead = 14;
    return world;
}

/* The share of the link that is ours in this time. */
static double use_during(struct world *world, uint64_t duration)
{
    world->link_bytes = 0;
    world_run(world, duration);
    return (double)world->link_bytes * 8 * SECOND / (double)duration /
           (double)world->shared.settings.rate;
}

static uint64_t mean_queue_during(struct world *world, uint64_t duration)
{
    uint64_t sum = 0;
    for (int i = 0; i < 100; i++) {
        world_run(world, duration / 100);
        sum += link_backlog(&world->shared, world->now);
    }
    return sum / 100;
}

START_TEST(a_file_crosses_a_bad_link_in_about_the_time_of_a_good_one)
{
    const struct bad_link *link = &bad_links[_i];
    struct world *world = behind_link(_i, link->delay, link->shared);
    for (size_t i = 0; i < link->receivers; i++) {
        struct audient *audient = world_add_audient(world, 0);
        audient->down.settings = link->down;
        audient->up.settings = link->up;
        audient->clock_offset = (int64_t)(i * 60 * MINUTE);
    }
    struct audient *first = deque_at(&world->audients, 0);
    if (link->uploads)
        world_add_flow(world, first)->upload = true;
    struct station *station = endless_sender(world, 0);
    station_offer_all(station, 1, FILE_SIZE);
    uint64_t began = world->now;
    ck_assert(world_run_senders(world, MINUTE) && station_succeeded(station));

    double floor = (double)FILE_SIZE * 8 * SECOND / (double)LINK_RATE / (1 - link->down.loss);
    double headers = 14 * (double)station_count(station, COUNT_PACKETS_SENT) / FILE_SIZE;
    ck_assert_double_le((double)(first->published_at - began) / floor, link->time);
    ck_assert_double_le(scenario_cost(station, FILE_SIZE) + headers, link->cost);
    world_free(world);
}
END_TEST

START_TEST(auto_and_cubic_each_keep_a_quarter_whichever_comes_first)
{
    static const uint64_t queues[] = {16000, 100000, 500000};
    struct world *world = behind_link(_i, 20, (struct link_settings){.queue = queues[_i / 2]});
    struct flow *tcp = world_add_flow(world, world_add_audient(world, 0));
    if (_i % 2)
        tcp->start = world->now + 5 * SECOND;
    else
        world_run(world, 5 * SECOND);
    station_offer_all(endless_sender(world, 0), 1, 1024 * MIB);
    world_run(world, 15 * SECOND);

    tcp->bytes_arrived = 0;
    ck_assert_double_ge(use_during(world, 20 * SECOND), 0.25);
    ck_assert_uint_ge(tcp->bytes_arrived * 8 / 20, LINK_RATE / 4);

    tcp->stop = world->now;
    world_run(world, 20 * SECOND);
    ck_assert_double_ge(use_during(world, 5 * SECOND), 0.85);
    ck_assert_uint_le(mean_queue_during(world, 5 * SECOND), 10 * MILLISECOND);
    world_free(world);
}
END_TEST

START_TEST(auto_is_one_flow_among_five)
{
    struct world *world = behind_link(_i, 20, (struct link_settings){.queue = 200000});
    struct audient *audient = world_add_audient(world, 0);
    for (int i = 0; i < 4; i++)
        world_add_flow(world, audient)->start = world->now + 4 * SECOND;
    station_offer_all(endless_sender(world, 0), 1, 1024 * MIB);
    world_run(world, 10 * SECOND);
    ck_assert_double_eq_tol(use_during(world, 20 * SECOND), 0.25, 0.15);
    world_free(world);
}
END_TEST

START_TEST(auto_follows_a_new_route_and_gives_nobody_up)
{
    static const struct {
        uint64_t mbit;
        uint64_t before; /* milliseconds, as is the next */
        uint64_t delay;
        double loss;
    } routes[] = {{20, 50, 350, 0}, {20, 10, 14, 0}, {20, 50, 350, 0.03}, {20, 10, 17, 0.03},
                  {20, 10, 40, 0},  {20, 50, 0, 0},  {5, 50, 50, 0},      {60, 50, 50, 0}};
    struct link_settings route = {.queue = 500000, .delay = routes[_i].before * MILLISECOND};
    struct world *world = behind_link(_i, 5, route);
    world_add_audient(world, routes[_i].loss);
    struct station *station = endless_sender(world, 0);
    station->config.timeout = 8 * SECOND;
    station_offer_all(station, 1, 1024 * MIB);
    world_run(world, 8 * SECOND);

    route = world->shared.settings;
    route.rate = routes[_i].mbit * MBIT;
    route.delay = routes[_i].delay * MILLISECOND;
    link_change(&world->shared, world->now, route);
    world_run(world, 5 * SECOND);
    ck_assert_double_ge(use_during(world, 10 * SECOND), 0.85);
    ck_assert_uint_le(mean_queue_during(world, 5 * SECOND), 20 * MILLISECOND);
    ck_assert_uint_eq(station->notices.count[NOTICE_RECEIVER_FAILED], 0);
    world_free(world);
}
END_TEST

START_TEST(auto_is_back_soon_after_a_passing_fault)
{
    static const struct link_settings faults[] = {
        {.rate = LINK_RATE / 10, .queue = 100000},
        {.rate = LINK_RATE / 10, .queue = 16000},
        {.rate = LINK_RATE, .queue = 100000, .loss = 0.5},
        {.rate = LINK_RATE, .queue = 100000, .loss = 0.7},
    };
    struct world *world = behind_link(_i, 20, (struct link_settings){.queue = faults[_i].queue});
    world_add_audient(world, 0);
    station_offer_all(endless_sender(world, 0), 1, 1024 * MIB);
    link_change(&world->shared, world->now + 5 * SECOND, faults[_i]);
    link_change(&world->shared, world->now + 7 * SECOND, world->shared.settings);
    world_run(world, 12 * SECOND);
    ck_assert_double_ge(use_during(world, 3 * SECOND), 0.85);
    world_free(world);
}
END_TEST

START_TEST(heavy_loss_at_each_of_several_receivers_is_found_to_be_their_own)
{
    struct world *world = behind_link(_i, 1, (struct link_settings){.queue = 100000});
    for (int i = 0; i < 4; i++)
        world_add_audient(world, 0.3);
    station_offer_all(endless_sender(world, 0), 1, 1024 * MIB);
    world_run(world, 7 * SECOND);
    ck_assert_double_ge(use_during(world, 3 * SECOND), 0.8);
    world_free(world);
}
END_TEST

START_TEST(an_overflow_at_the_start_does_not_swell_the_repair)
{
    struct world *world = behind_link(0, 300, (struct link_settings){.queue = 150000});
    world->shared.settings.rate = LINK_RATE / 10;
    world_add_audient(world, 0);
    struct station *station = endless_sender(world, 0);
    station_offer_all(station, 1, 3000000);
    ck_assert(world_run_senders(world, MINUTE) && station_succeeded(station));
    ck_assert_uint_le(world->shared.tally.bytes, 3300000);
    world_free(world);
}
END_TEST

/* It takes the gaps that reordering leaves for outages, and so all of its loss. */
START_TEST(an_overflow_shows_in_the_reports_of_release_1_0_despite_reordering)
{
    struct flow_control flow = {0};
    struct flow_limit limit = {0};
    for (uint32_t i = 1; i <= 10; i++) {
        struct poll_record poll = {
            .time = i * 100 * MILLISECOND, .bytes = i * 500000ULL, .rate = 40e6, .turns = 1};
        struct report report = {.poll_arrival = poll.time,
                                .received = i * 170,
                                .lost = i * 170,
                                .lost_in_outages = i * 170};
        flow_measure(&flow, &poll, &report, poll.time + 40 * MILLISECOND);
        limit = flow_update(&flow, &poll, &poll, &report, poll.time + 40 * MILLISECOND);
    }
    ck_assert_double_eq_tol(limit.rate, 19e6, 2e6);
}
END_TEST

START_TEST(the_queue_stays_short_while_the_clocks_drift_apart)
{
    struct world *world = behind_link(_i, 20, (struct link_settings){.queue = 1000000});
    world_add_audient(world, 0)->clock_drift = _i ? 100 : -100;
    station_offer_all(endless_sender(world, 0), 1, 1024 * MIB);
    world_run(world, 2 * MINUTE);
    ck_assert_uint_le(mean_queue_during(world, 20 * SECOND), 10 * MILLISECOND);
    ck_assert_double_ge(use_during(world, 20 * SECOND), 0.9);
    world_free(world);
}
END_TEST

START_TEST(auto_uses_most_of_nearly_any_link)
{
    int well_used = 0;
    for (uint64_t i = 0; i < 20; i++) {
        struct random_link_result result = random_link_run(mix64(unit_seed()) + i, LINK_RATE);
        ck_assert(!result.given_up);
        well_used += result.use >= 0.8;
    }
    ck_assert_int_ge(well_used, 17);
}
END_TEST

/* Who sets the pace */

static struct audient *behind_port(struct world *world, const char *name, uint64_t mbit)
{
    struct audient *audient = world_add_audient(world, 0);
    audient->config.name = name;
    audient->down.settings = (struct link_settings){.rate = mbit * MBIT, .queue = 100000};
    return audient;
}

START_TEST(a_host_that_is_not_expected_sets_no_pace)
{
    static char wanted[] = "wanted";
    static char *const names[] = {wanted};
    struct world *world = scenario_world(_i, true);
    struct audient *expected = behind_port(world, wanted, 100);
    behind_port(world, "bystander", _i ? 70 : 5);
    struct station *station = endless_sender(world, 0);
    station_expect(station, 1);
    station->config.expect_names = names;
    station_offer_all(station, 1, FILE_SIZE);
    uint64_t began = world->now;
    ck_assert(world_run_senders(world, MINUTE) && expected->published_at);
    ck_assert_uint_le(expected->published_at - began, 4700 * MILLISECOND);
    world_free(world);
}
END_TEST

static void note_limiter(void *context, const struct peer_progress *peer)
{
    char *text = context;
    if (peer->limits_rate)
        snprintf(text + strlen(text), 100, "%.10s: %.60s;", peer->name, peer->limits_rate);
}

START_TEST(the_host_that_limits_the_rate_is_named_with_the_cause)
{
    static const char *const causes[] = {
        "slow: the link to it is full;",
        "slow: the link to it loses more at any higher rate;",
        "slow: the link to it is full, and shared with other traffic;",
        "slow: its disk or processor cannot keep up;",
        "",
    };
    struct world *world = scenario_world(_i, true);
    world->delay = 20 * MILLISECOND;
    world->batch = MILLISECOND;
    behind_port(world, "fast", 100);
    struct audient *slow = behind_port(world, "slow", 20);
    if (_i == 1)
        slow->down.settings = (struct link_settings){.rate = LINK_RATE, .bucket = 32000};
    if (_i == 2) {
        slow->down.settings.queue = 500000;
        world_add_flow(world, slow)->start = world->now + 2 * SECOND;
    }
    slow->backlog = _i == 3 ? 0.3 : 0;
    struct station *station = endless_sender(world, 0);
    if (_i == 4)
        station->config.tuning.max_rate = LINK_RATE / 2;
    station_offer_all(station, 1, 1024 * MIB);
    world_run(world, 9 * SECOND);

    char text[256] = "";
    sender_visit_peers(station->sender, note_limiter, text);
    ck_assert_str_eq(text, causes[_i]);
    ck_assert_uint_le(station->notices.count[NOTICE_RATE_LIMITED], _i == 4 ? 0 : 2);
    if (_i != 4)
        ck_assert_ptr_nonnull(strstr(text, station->notices.why[NOTICE_RATE_LIMITED]));
    world_free(world);
}
END_TEST

START_TEST(one_slow_port_in_a_crowd_is_followed_closely)
{
    struct world *world = scenario_world(0, true);
    world->delay = 10 * MILLISECOND;
    for (int i = 0; i < 40; i++)
        world_add_audient(world, 0);
    struct audient *slow = behind_port(world, "slow", 2);
    station_offer_all(endless_sender(world, 0), 1, 1024 * MIB);
    world_run(world, 8 * SECOND);
    slow->down.tally = (struct link_tally){0};
    world_run(world, 5 * SECOND);
    ck_assert_uint_ge(slow->down.tally.bytes * 8 / 5, UINT64_C(2) * MBIT * 85 / 100);
    ck_assert_uint_le(slow->down.tally.overflowed, slow->down.tally.packets / 8);
    world_free(world);
}
END_TEST

START_TEST(only_a_port_well_below_the_least_rate_is_given_up)
{
    struct world *world = scenario_world(_i, true);
    world->delay = 300 * MILLISECOND;
    behind_port(world, "slow", _i ? 5 : 10)->loss = 0.1;
    struct station *station = endless_sender(world, 0);
    station->config.tuning.min_rate = UINT64_C(10) * MBIT;
    station->config.timeout = 5 * SECOND;
    station_offer_all(station, 1, 1024 * MIB);
    world_run(world, 30 * SECOND);
    ck_assert_uint_eq(station->notices.count[NOTICE_RECEIVER_FAILED], _i);
    world_free(world);
}
END_TEST

START_TEST(reordering_is_not_counted_as_loss)
{
    struct world *world = scenario_world(0, true);
    struct audient *audient = world_add_audient(world, 0);
    audient->down.settings.jitter = 5 * JITTER;
    struct station *station = endless_sender(world, UINT64_C(200) * MBIT);
    station_offer_all(station, 1, 1024 * MIB);
    world_run(world, SECOND);
    ck_assert_uint_le(audient_count(audient, COUNT_PACKETS_LOST), 100);
    audient->loss = 0.01;
    world_run(world, 4 * SECOND);
    double lost = 0.01 * 0.8 * (double)station_count(station, COUNT_PACKETS_SENT);
    ck_assert_double_eq_tol((double)audient_count(audient, COUNT_PACKETS_LOST), lost, lost / 5);
    world_free(world);
}
END_TEST

/* A set rate */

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
                        UNIT_SCALE(sizeof bottlenecks / sizeof *bottlenecks, 2));
    tcase_add_test(tests, two_senders_share_a_bottleneck);
    tcase_add_test(tests, auto_stays_at_its_first_rate_while_nobody_reports);
    tcase_add_test(tests, auto_keeps_its_bounds_and_yields_to_a_backlog);
    tcase_add_test(tests, auto_falls_back_when_reports_stop);
    tcase_add_loop_test(tests, a_file_crosses_a_bad_link_in_about_the_time_of_a_good_one, 0,
                        UNIT_SCALE(sizeof bad_links / sizeof *bad_links, 3));
    tcase_add_loop_test(tests, auto_and_cubic_each_keep_a_quarter_whichever_comes_first, 0,
                        UNIT_SCALE(6, 3));
    tcase_add_loop_test(tests, auto_is_one_flow_among_five, 0, UNIT_SCALE(1, 0));
    tcase_add_loop_test(tests, auto_follows_a_new_route_and_gives_nobody_up, 0, UNIT_SCALE(8, 2));
    tcase_add_loop_test(tests, auto_is_back_soon_after_a_passing_fault, 0, UNIT_SCALE(4, 1));
    tcase_add_loop_test(tests, heavy_loss_at_each_of_several_receivers_is_found_to_be_their_own, 0,
                        UNIT_SCALE(6, 1));
    tcase_add_test(tests, an_overflow_at_the_start_does_not_swell_the_repair);
    tcase_add_test(tests, an_overflow_shows_in_the_reports_of_release_1_0_despite_reordering);
    tcase_add_loop_test(tests, the_queue_stays_short_while_the_clocks_drift_apart, 0,
                        UNIT_SCALE(2, 0));
    tcase_add_test(tests, auto_uses_most_of_nearly_any_link);
    tcase_add_loop_test(tests, a_host_that_is_not_expected_sets_no_pace, 0, 2);
    tcase_add_loop_test(tests, the_host_that_limits_the_rate_is_named_with_the_cause, 0, 5);
    tcase_add_test(tests, one_slow_port_in_a_crowd_is_followed_closely);
    tcase_add_loop_test(tests, only_a_port_well_below_the_least_rate_is_given_up, 0, 2);
    tcase_add_test(tests, reordering_is_not_counted_as_loss);
    tcase_add_loop_test(tests, a_set_rate_is_kept_evenly_also_after_a_stall, 0, 3);
}
