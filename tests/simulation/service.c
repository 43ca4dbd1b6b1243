/* Sessions that run for long: watched directories and streams. */
#include <inttypes.h>
#include <malloc.h>

#include "tests/simulation/scenario.h"

#ifdef __SANITIZE_ADDRESS__
size_t __sanitizer_get_current_allocated_bytes(void);
#define bytes_allocated __sanitizer_get_current_allocated_bytes
#else
static size_t bytes_allocated(void)
{
    struct mallinfo2 info = mallinfo2();
    return info.uordblks + info.hblkhd;
}
#endif

static struct station *lasting_sender(struct world *world, uint64_t expected)
{
    struct station *station = world_add_station(world, "raptorq");
    station->config.linger = SECOND / 2;
    if (expected)
        station_expect(station, expected);
    station_start(station);
    return station;
}

static void offer_files(struct station *station, uint64_t count, uint64_t together)
{
    for (uint64_t i = 0; i < count; i++) {
        char path[32];
        snprintf(path, sizeof path, "folder/%" PRIu64, station->files.offered);
        station_offer(station, path, 2000);
        if (i % together == 0)
            world_run(station->world, together * MILLISECOND);
    }
    world_run(station->world, 2 * SECOND);
}

START_TEST(memory_is_flat_however_many_files_pass)
{
    struct world *world = scenario_world(0, true);
    struct station *station = lasting_sender(world, 0);
    world_add_audient(world, 0.05)->config.once = false;
    scenario_silent(world, 0.02)->config.once = false;
    offer_files(station, 20000, 100);
    size_t early = bytes_allocated();
    uint64_t more = UNIT_SCALE(180000, 20000);
    offer_files(station, more, 100);

    /* The list of what was sent holds each name for an hour. */
    ck_assert_uint_le(bytes_allocated(), early + 256 * KIB + 4 * more);
    sender_tune(station->sender, &(struct sender_tuning){.rate = MBIT});
    world_run(world, 62 * MINUTE);
    ck_assert_uint_le(bytes_allocated(), early + 256 * KIB);
    ck_assert_uint_eq(station->files.delivered, 20000 + more);
    for (size_t i = 0; i < 2; i++)
        ck_assert(audient_has_all(deque_at(&world->audients, i), station));
    world_free(world);
}
END_TEST

START_TEST(an_idle_session_costs_next_to_nothing_and_stays_alive)
{
    struct world *world = scenario_world(0, true);
    struct station *station = lasting_sender(world, 1);
    struct audient *audient = world_add_audient(world, 0);
    audient->config.timeout = SECOND;
    offer_files(station, 1, 1);
    world_run(world, MINUTE);
    uint64_t datagrams = world->datagrams;
    world_run(world, 10 * MINUTE);
    ck_assert_uint_le(world->datagrams - datagrams, 220);

    station_offer(station, "later", MIB);
    world_run(world, 150 * MILLISECOND);
    ck_assert(audient_has_all(audient, station));
    ck_assert_uint_eq(station->notices.count[NOTICE_RECEIVER_FAILED], 0);
    world_free(world);
}
END_TEST

START_TEST(a_file_waits_for_an_expected_receiver_that_is_away)
{
    struct world *world = scenario_world(0, true);
    struct station *station = lasting_sender(world, 1);
    offer_files(station, 3, 1);
    world_run(world, 5 * MINUTE);
    ck_assert_uint_eq(station->files.retired, 0);

    struct audient *audient = world_add_audient(world, 0.1);
    world_run(world, 20 * SECOND);
    ck_assert(audient_has_all(audient, station));
    ck_assert_uint_eq(station->files.delivered, 3);
    world_free(world);
}
END_TEST

static void count_up_to_date(void *context, const struct peer_progress *peer)
{
    *(uint64_t *)context += peer->up_to_date;
}

static uint64_t peers_up_to_date(const struct station *station)
{
    uint64_t count = 0;
    sender_visit_peers(station->sender, count_up_to_date, &count);
    return count;
}

START_TEST(a_restarted_receiver_stays_up_to_date_and_a_newcomer_is_not)
{
    struct world *world = scenario_world(0, true);
    struct station *station = lasting_sender(world, 1);
    struct audient *first_run = world_add_audient(world, 0);
    offer_files(station, 2, 1);
    world_run(world, 10 * SECOND);
    ck_assert_uint_eq(station->files.retired, 2);

    first_run->dead = true;
    world_run(world, SECOND);
    world_add_audient(world, 0)->address = first_run->address;
    world_add_audient(world, 0);
    for (int i = 0; i < 2; i++) {
        world_run(world, 6 * SECOND);
        ck_assert_uint_eq(station_peers_in(station, PEER_RECEIVING), 2);
        ck_assert_uint_eq(peers_up_to_date(station), 1);
        offer_files(station, 1, 1);
    }
    world_free(world);
}
END_TEST

START_TEST(an_idle_poll_fits_the_least_mtu_when_sealed)
{
    struct world *world = scenario_world(0, true);
    struct seal *seals[2];
    for (uint8_t i = 0; i < 2; i++)
        seals[i] = must(seal_new((uint8_t[GROUP_KEY_SIZE]){0}, (uint8_t[SEAL_SALT_SIZE]){i}));
    struct station *station = world_add_station(world, "raptorq");
    station->config.mtu = 576;
    station->config.ip_overhead = 48;
    station->config.tsi = UINT64_C(1) << 40;
    station->config.seal = seals[0];
    world_run(world, MINUTE);
    world_add_audient(world, 0)->config.seal = seals[1];
    world_run(world, 6 * SECOND);
    ck_assert_uint_eq(station_peers_in(station, PEER_RECEIVING), 1);
    world_free(world);
    seal_free(seals[0]);
    seal_free(seals[1]);
}
END_TEST

START_TEST(an_endless_carousel_sheds_the_versions_that_were_replaced)
{
    struct world *world = scenario_world(0, false);
    struct station *station = world_add_station(world, "raptorq");
    station->config.rounds = 0;
    struct audient *audient = scenario_silent(world, 0.05);
    station_offer(station, "steady", 50000);
    for (uint64_t version = 0; version < 50; version++) {
        struct entry entry = {.path = (char[]){"news"}, .length = 50000};
        uint64_t toi = sender_files_offer(&station->files, station->sender, entry, version);
        world_run(world, 200 * MILLISECOND);
        sender_withdraw(station->sender, toi, CAUSE_CHANGED);
    }
    world_run(world, SECOND);
    ck_assert(audient_has_all(audient, station));
    ck_assert_uint_eq(station->files.retired, 50);
    world_free(world);
}
END_TEST

static void offer_chunk(struct station *station, uint64_t size, bool last)
{
    struct entry entry = {
        .kind = ENTRY_CHUNK,
        .path = (char[]){"stdin"},
        .length = size,
        .tag = 1,
        .stream_offset = station->files.offered * size,
        .ends_stream = last,
    };
    sender_files_offer(&station->files, station->sender, entry, station->files.offered);
    if (last)
        sender_end_files(station->sender);
}

START_TEST(a_stream_comes_out_in_order_whatever_order_its_repair_takes)
{
    struct world *world = scenario_world(0, false);
    world->delay = 20 * MILLISECOND;
    struct station *station = lasting_sender(world, 1);
    struct audient *audient = world_add_audient(world, 0.1);
    audient->config.in_order = true;
    for (int i = 0; i < 200; i++) {
        offer_chunk(station, 5000, i == 199);
        world_run(world, 5 * MILLISECOND);
    }
    ck_assert(world_run_all(world, SECOND) && scenario_all_succeeded(world, station));
    ck_assert(!audient->disk.out_of_order);
    world_free(world);
}
END_TEST

START_TEST(a_stream_does_not_wait_for_a_slow_host_that_is_not_expected)
{
    static char wanted[] = "wanted";
    static char *const names[] = {wanted};
    struct world *world = scenario_world(0, true);
    struct station *station = world_add_station(world, "raptorq");
    station_expect(station, 1);
    station->config.expect_names = names;
    station->config.tuning.rate = 0;
    station->config.linger = SECOND / 2;
    station_start(station);
    struct audient *hosts[2];
    for (int i = 0; i < 2; i++) {
        hosts[i] = world_add_audient(world, 0);
        hosts[i]->config.name = i ? "bystander" : wanted;
        hosts[i]->config.in_order = true;
        hosts[i]->down.settings =
            (struct link_settings){.rate = (i ? 20 : 50) * (uint64_t)MBIT, .queue = 100000};
    }
    for (int i = 0; i < 1000; i++) {
        while (station->files.offered < station->files.retired + 24)
            offer_chunk(station, MIB, false);
        world_run(world, 20 * MILLISECOND);
    }
    ck_assert_uint_ge(hosts[0]->disk.published * MIB * 8 / 20, UINT64_C(40) * MBIT);
    world_free(world);
}
END_TEST

START_TEST(a_stream_with_a_gap_or_no_end_fails_and_lets_nothing_past_it)
{
    struct world *world = scenario_world(0, false);
    struct station *station = lasting_sender(world, 0);
    struct audient *audient = scenario_silent(world, 0);
    audient->config.in_order = true;
    for (int i = 0; i < (_i ? 30 : 10); i++) {
        audient->loss = i == 10;
        offer_chunk(station, 5000, false);
        world_run(world, 100 * MILLISECOND);
    }
    station->stopped = true;
    ck_assert(world_run_receivers(world, _i ? 0 : MINUTE));
    ck_assert_int_eq(audient->verdict, VERDICT_INCOMPLETE);
    ck_assert_uint_eq(audient->disk.published, 10);
    world_free(world);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, memory_is_flat_however_many_files_pass);
    tcase_add_test(tests, an_idle_session_costs_next_to_nothing_and_stays_alive);
    tcase_add_test(tests, a_file_waits_for_an_expected_receiver_that_is_away);
    tcase_add_test(tests, a_restarted_receiver_stays_up_to_date_and_a_newcomer_is_not);
    tcase_add_test(tests, an_idle_poll_fits_the_least_mtu_when_sealed);
    tcase_add_test(tests, an_endless_carousel_sheds_the_versions_that_were_replaced);
    tcase_add_test(tests, a_stream_comes_out_in_order_whatever_order_its_repair_takes);
    tcase_add_test(tests, a_stream_does_not_wait_for_a_slow_host_that_is_not_expected);
    tcase_add_loop_test(tests, a_stream_with_a_gap_or_no_end_fails_and_lets_nothing_past_it, 0, 2);
}
