/* A fixed rate that is more than some receivers' ports take. */
#include <math.h>

#include "proto/send/repair_pace.h"
#include "tests/simulation/scenario.h"

#define MEGABYTE UINT64_C(1000000)

enum {
    FAST = 10000, /* Mbit/s */
    MAX_PORTS = 4,
};

struct ports {
    uint64_t sender;          /* Mbit/s */
    uint64_t mbit[MAX_PORTS]; /* of each receiver, up to a 0 */
    uint64_t megabytes;
    uint64_t files;
    uint64_t queue; /* bytes; 0 for a policer */
    uint64_t delay; /* milliseconds */
    double loss;
    double cost; /* at most */
};

static const struct ports cases[] = {
    {98, {FAST, 10}, 20, 1, 100000, 1, 0, 2.1},
    {98, {10}, 20, 1, 100000, 1, 0, 2.1},
    {98, {FAST, 10}, 20, 1, 0, 20, 0, 2.1},
    {98, {FAST, 10}, 20, 1, 8000, 20, 0.05, 2.4},
    {98, {FAST, 10}, 20, 1, 1000000, 150, 0.01, 2.2},
    {98, {FAST, 50}, 20, 1, 100000, 1, 0, 1.65},
    {98, {FAST, 10, 10, 10}, 20, 1, 100000, 1, 0, 2.1},
    {98, {FAST, 40, 15, 5}, 20, 1, 100000, 1, 0, 3.4},
    {98, {FAST, 1}, 4, 1, 30000, 1, 0, 2.7},
    {98, {FAST, 10}, 10, 1000, 100000, 1, 0, 2.4},
    {1000, {FAST, 2}, 1, 1, 30000, 1, 0, 13},
};

static struct audient *behind_port(struct world *world, uint64_t mbit, uint64_t queue)
{
    struct audient *audient = world_add_audient(world, 0);
    if (mbit != FAST)
        audient->down.settings =
            (struct link_settings){.rate = mbit * MBIT, .queue = queue, .bucket = 16000};
    return audient;
}

static struct station *sender_at(struct world *world, uint64_t mbit)
{
    struct station *station = world_add_station(world, "raptorq");
    station_expect(station, world->audients.count);
    station->config.tuning.rate = mbit * MBIT;
    return station;
}

static uint64_t time_for(uint64_t bytes, uint64_t mbit)
{
    return bytes * 8 / mbit;
}

START_TEST(each_slow_port_costs_its_own_repair_once_and_delays_no_other)
{
    const struct ports *ports = &cases[_i];
    struct world *world = scenario_world(_i, true);
    world->delay = ports->delay * MILLISECOND;
    for (size_t i = 0; i < MAX_PORTS && ports->mbit[i]; i++)
        behind_port(world, ports->mbit[i], ports->queue)->loss = ports->loss;
    struct station *station = sender_at(world, ports->sender);
    uint64_t began = world->now;
    uint64_t bytes = ports->megabytes * MEGABYTE;
    station_offer_all(station, ports->files, bytes / ports->files);

    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    ck_assert_double_le(scenario_cost(station, bytes), ports->cost);
    for (size_t i = 0; i < world->audients.count; i++) {
        const struct audient *audient = deque_at(&world->audients, i);
        uint64_t least = time_for(bytes, min64(ports->mbit[i], ports->sender));
        ck_assert_uint_le(audient->published_at - began, least * 6 / 5 + 8 * world->delay);
    }
    world_free(world);
}
END_TEST

START_TEST(a_latecomer_does_not_wait_for_a_slow_port)
{
    struct world *world = scenario_world(0, true);
    behind_port(world, 5, 100000);
    struct audient *late = behind_port(world, FAST, 0);
    late->dead = true;
    struct station *station = sender_at(world, 100);
    station_offer_all(station, 1, 10 * MEGABYTE);
    world_run(world, 3 * SECOND);

    late->dead = false;
    world_run(world, time_for(10 * MEGABYTE, 100) * 3 / 2);
    ck_assert(audient_has_all(late, station));
    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    ck_assert_double_le(scenario_cost(station, 10 * MEGABYTE), 3.3);
    world_free(world);
}
END_TEST

/* The other receiver is given up during the pass, or during the repair. The session goes on, so
 * there is time to send all that was granted. */
START_TEST(a_need_is_not_granted_again_when_its_receiver_is_left_alone)
{
    struct world *world = scenario_world(_i, true);
    struct audient *other = behind_port(world, FAST, 0);
    struct audient *behind = behind_port(world, FAST, 0);
    behind->outage = (struct interval){100, 6000};
    struct station *station = sender_at(world, 100);
    station->config.timeout = SECOND;
    station_offer(station, "file", 20 * MEGABYTE);
    world_run(world, (_i ? 900 : 300) * MILLISECOND);
    other->dead = true;
    world_run(world, 4 * SECOND);
    ck_assert(audient_has_all(behind, station));
    ck_assert_uint_le(station_count(station, COUNT_SYMBOLS_REQUESTED), 5950);
    world_free(world);
}
END_TEST

START_TEST(the_pace_follows_a_port_that_changes)
{
    static const uint64_t mbits[][2] = {{5, 1000}, {40, 10}};
    struct world *world = scenario_world(_i, true);
    struct link *port = &behind_port(world, mbits[_i][0], 100000)->down;
    behind_port(world, FAST, 0);
    struct station *station = sender_at(world, 100);
    station_offer_all(station, 1, 40 * MEGABYTE);
    world_run(world, 5 * SECOND);

    port->settings.rate = mbits[_i][1] * MBIT;
    world_run(world, 2 * SECOND);
    uint64_t before = world->link_bytes;
    world_run(world, SECOND);
    double sent = (double)(world->link_bytes - before) * 8;
    ck_assert_double_eq_tol(sent / (double)(min64(mbits[_i][1], 100) * MBIT), 1, 0.15);
    world_free(world);
}
END_TEST

START_TEST(a_port_is_waited_for_unless_it_is_below_the_least_rate)
{
    struct world *world = scenario_world(_i, true);
    behind_port(world, 10, 100000);
    behind_port(world, FAST, 0);
    struct station *station = sender_at(world, 100);
    station->config.timeout = SECOND;
    station->config.tuning.min_rate = (uint64_t)(_i ? 20 : 5) * MBIT;
    station_offer_all(station, 1, 25 * MEGABYTE);
    ck_assert(world_run_senders(world, MINUTE));
    ck_assert_uint_eq(station_peers_in(station, PEER_SLOW), _i);
    ck_assert_uint_eq(station_peers_in(station, PEER_COMPLETE), 2 - _i);
    world_free(world);
}
END_TEST

START_TEST(a_slow_host_that_is_not_expected_does_not_set_the_pace_with_a_priority_file)
{
    static char fast_name[] = "fast";
    struct world *world = scenario_world(0, true);
    struct audient *fast = behind_port(world, FAST, 0);
    struct station *station = sender_at(world, 100);
    behind_port(world, 5, 30000);
    fast->config.name = fast_name;
    station->config.expect_names = (char *[]){fast_name};
    station_start(station);
    struct entry first = {.path = (char[]){"first"}, .length = 5 * MEGABYTE, .priority = true};
    sender_files_offer(&station->files, station->sender, first, 0);
    station_offer_all(station, 1, 15 * MEGABYTE);
    world_run(world, time_for(20 * MEGABYTE, 100) * 5 / 4);
    ck_assert(audient_has_all(fast, station));
    world_free(world);
}
END_TEST

/* Sends so many datagrams of repair at up to 100 Mbit/s, with a report for each 256, and returns
 * the time that the pace has added. */
static uint64_t time_lost_to_pace(uint64_t datagrams, double loss, uint64_t seed)
{
    struct repair_pace pace = {0};
    struct poll_record poll = {.rate = 100.0 * MBIT};
    uint64_t bytes = UINT64_C(256) * WORLD_MTU;
    for (uint64_t sent = 0, lost = 0; sent < datagrams;) {
        double rate = fmin(repair_pace_limit(&pace).pace, poll.rate);
        poll.time += (uint64_t)((double)bytes * 8 * SECOND / rate);
        poll.bytes += bytes;
        for (int i = 0; i < 256; i++, sent++)
            lost += happens(&seed, loss);
        repair_pace_update(&pace, &poll, sent - lost, lost, MILLISECOND);
    }
    return poll.time - time_for(poll.bytes, 100);
}

START_TEST(random_loss_costs_a_short_transfer_no_time_and_a_long_one_a_probe)
{
    for (int percent = 40; percent <= 75; percent += 5) {
        ck_assert_uint_eq(time_lost_to_pace(4000, percent / 100.0, percent), 0);
        ck_assert_uint_le(time_lost_to_pace(60000, percent / 100.0, percent), SECOND / 6);
    }
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, each_slow_port_costs_its_own_repair_once_and_delays_no_other, 0,
                        UNIT_SCALE(sizeof cases / sizeof *cases, 2));
    tcase_add_test(tests, a_latecomer_does_not_wait_for_a_slow_port);
    tcase_add_loop_test(tests, a_need_is_not_granted_again_when_its_receiver_is_left_alone, 0, 2);
    tcase_add_loop_test(tests, the_pace_follows_a_port_that_changes, 0, UNIT_SCALE(2, 1));
    tcase_add_loop_test(tests, a_port_is_waited_for_unless_it_is_below_the_least_rate, 0, 2);
    tcase_add_test(tests,
                   a_slow_host_that_is_not_expected_does_not_set_the_pace_with_a_priority_file);
    tcase_add_test(tests, random_loss_costs_a_short_transfer_no_time_and_a_long_one_a_probe);
}
