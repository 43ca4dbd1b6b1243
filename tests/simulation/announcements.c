#include "tests/simulation/scenario.h"

enum {
    POSITIONS = 560
};

/* One silent receiver for each position of the burst in the whole session. */
START_TEST(a_burst_at_any_position_loses_nothing)
{
    static const struct {
        uint32_t inp;
        const char *code;
        uint64_t files;
        uint64_t size;
        double loss;
    } cases[] = {
        {16, "raptorq", 1, 0, 0},        {16, "raptorq", 1, 3000, 0.01},
        {16, "raptorq", 100, 0, 0},      {40, "raptorq", 1, 100000, 0.01},
        {16, "raptorq", 40, 2000, 0.01}, {16, "none", 100, 0, 0},
        {255, "raptorq", 1, 0, 0},
    };
    struct world *world = scenario_world(0, false);
    struct station *station = world_add_station(world, cases[_i].code);
    station->config.inp = cases[_i].inp;
    station->config.tuning.loss = cases[_i].loss;
    station_offer_all(station, cases[_i].files, cases[_i].size);
    for (uint64_t position = 0; position < POSITIONS; position += UNIT_SCALE(1, 5)) {
        scenario_silent(world, 0)->outage = (struct interval){position, position + cases[_i].inp};
    }
    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    ck_assert_uint_le(world->datagrams, POSITIONS);
    world_free(world);
}
END_TEST

static void damage_announcements(struct audient *audient, const struct flight *flight,
                                 uint8_t *bytes)
{
    for (uint64_t i = 0; i < audient->parameter && scenario_packet(flight).has_fdt; i++)
        bytes[random_next(&audient->random) % flight->size] ^= 1
                                                               << random_next(&audient->random) % 8;
}

START_TEST(an_announcement_whose_every_copy_is_damaged_is_outvoted)
{
    struct world *world = scenario_world(0, false);
    struct station *station = world_add_station(world, "raptorq");
    station_offer_all(station, 1, 5000);
    for (uint64_t i = 0; i < 200; i++) {
        struct audient *audient = scenario_silent(world, 0);
        audient->tamper = damage_announcements;
        audient->parameter = 2 + i;
    }
    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    for (size_t i = 0; i < world->audients.count; i++)
        ck_assert_uint_gt(audient_count(deque_at(&world->audients, i), COUNT_PACKETS_MENDED), 0);
    world_free(world);
}
END_TEST

/* Lets through so many pieces of the announcement's first sending, and all that come later. */
static bool drop_pieces(const struct audient *audient, const struct flight *flight)
{
    return !scenario_packet(flight).has_fdt || flight->index > 45 ||
           flight->index <= audient->parameter;
}

static void count_later_pieces(struct world *world, const struct flight *flight)
{
    *(uint64_t *)world->observer += scenario_packet(flight).has_fdt && flight->index > 45;
}

START_TEST(only_the_missing_pieces_of_a_long_announcement_are_sent_again)
{
    uint64_t later[2] = {0};
    for (int kept = 0; kept < 2; kept++) {
        struct world *world = scenario_world(0, true);
        world->observe = count_later_pieces;
        world->observer = &later[kept];
        struct station *station = world_add_station(world, "raptorq");
        station_expect(station, 1);
        station_offer_all(station, 500, 1000);
        struct audient *audient = world_add_audient(world, 0);
        audient->filter = drop_pieces;
        audient->parameter = kept ? 12 : 0;
        ck_assert(world_run_all(world, SECOND) && scenario_all_succeeded(world, station));
        world_free(world);
    }
    ck_assert_uint_gt(later[1], 0);
    ck_assert_uint_le(later[1] + 10, later[0]);
}
END_TEST

static bool drop_first_announcements(const struct audient *audient, const struct flight *flight)
{
    return !scenario_packet(flight).has_fdt || flight->index > audient->parameter;
}

START_TEST(data_that_comes_before_its_announcement_is_kept)
{
    struct world *world = scenario_world(0, false);
    struct station *station = world_add_station(world, "raptorq");
    station->config.tuning.loss = 0;
    station_offer_all(station, 1, 4 * MIB);
    struct audient *audient = scenario_silent(world, 0);
    audient->filter = drop_first_announcements;
    audient->parameter = 1000;
    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    world_free(world);
}
END_TEST

START_TEST(a_reported_burst_lengthens_later_announcements)
{
    struct world *world = scenario_world(0, true);
    struct station *station = world_add_station(world, "raptorq");
    station_expect(station, 1);
    struct audient *talker = world_add_audient(world, 0);
    struct audient *silent = scenario_silent(world, 0);
    talker->outage = (struct interval){100, 140};
    station_offer(station, "first", MIB);
    world_run(world, SECOND);
    ck_assert_uint_eq(station->notices.count[NOTICE_INP_RAISED], 1);

    silent->outage = (struct interval){world->datagrams, world->datagrams + 40};
    station_offer(station, "second", 0);
    world_run(world, SECOND);
    ck_assert(audient_has_all(silent, station));
    world_free(world);
}
END_TEST

START_TEST(files_whose_announcement_never_came_are_a_failure)
{
    struct world *world = scenario_world(0, true);
    struct station *station = world_add_station(world, "raptorq");
    struct audient *audient = scenario_silent(world, 1);
    station_offer(station, "first", 0);
    world_run(world, SECOND);
    audient->loss = 0;
    station_offer_all(station, 1, 1000);
    ck_assert(world_run_all(world, 2 * SECOND));
    ck_assert_int_eq(audient->verdict, VERDICT_INCOMPLETE);
    ck_assert_uint_eq(audient_count(audient, COUNT_FILES_MISSED), 1);
    world_free(world);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_burst_at_any_position_loses_nothing, 0, 7);
    tcase_add_test(tests, an_announcement_whose_every_copy_is_damaged_is_outvoted);
    tcase_add_test(tests, only_the_missing_pieces_of_a_long_announcement_are_sent_again);
    tcase_add_test(tests, data_that_comes_before_its_announcement_is_kept);
    tcase_add_test(tests, a_reported_burst_lengthens_later_announcements);
    tcase_add_test(tests, files_whose_announcement_never_came_are_a_failure);
}
