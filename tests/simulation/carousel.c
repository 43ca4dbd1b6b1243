#include "tests/simulation/scenario.h"

static struct station *carousel(struct world *world, const char *code, uint64_t rounds)
{
    struct station *station = world_add_station(world, code);
    station->config.rounds = rounds;
    return station;
}

START_TEST(a_receiver_that_joins_at_any_moment_needs_little_more_than_the_file)
{
    static const uint64_t sizes[] = {2 * MIB, 20 * MIB, 200 * MIB};
    uint64_t size = sizes[_i];
    struct world *world = scenario_world(_i, true);
    struct station *station = carousel(world, "raptorq", 0);
    station_offer_all(station, 1, size);
    for (int i = 0; i < 10; i++) {
        world_run(world, random_next(&world->random) % (size / 50));
        world_add_audient(world, 0.2)->config.silent = i % 2;
    }
    ck_assert(world_run_receivers(world, MINUTE) && scenario_all_succeeded(world, station));
    for (size_t i = 0; i < world->audients.count; i++) {
        uint64_t symbols = audient_count(deque_at(&world->audients, i), COUNT_SYMBOLS_RECEIVED);
        ck_assert_double_le((double)symbols / (double)divide_up(size, SYMBOL), 1.035);
    }
    world_free(world);
}
END_TEST

static void note_encoded_blocks(struct world *world, const struct flight *flight)
{
    struct packet packet = scenario_packet(flight);
    struct reader body = reader_of(packet.body);
    struct payload_id id = payload_id_read(&body, scheme_by_name("raptorq"));
    if (packet.toi && id.esi > 4096)
        ((bool *)world->observer)[id.sbn] = true;
}

START_TEST(a_large_carousel_starts_without_encoding_the_whole_file)
{
    bool encoded[256] = {false};
    struct world *world = scenario_world(0, true);
    world->observe = note_encoded_blocks;
    world->observer = encoded;
    station_offer_all(carousel(world, "raptorq", 0), 1, 1024 * MIB);
    world_run(world, SECOND);
    size_t count = 0;
    for (size_t i = 0; i < 256; i++)
        count += encoded[i];
    ck_assert(count > 0 && count < 30);
    world_free(world);
}
END_TEST

static uint64_t time_with_senders(size_t senders, bool digest_follows)
{
    struct world *world = scenario_world(senders, false);
    for (size_t i = 0; i < senders; i++) {
        struct station *station = carousel(world, "raptorq", 0);
        station_start(station);
        struct entry entry = {.path = (char[]){"image"}, .length = 16 * MIB, .tag = 1 + i};
        entry.digest = digest_follows ? DIGEST_FOLLOWS : DIGEST_KNOWN;
        sender_files_offer(&station->files, station->sender, entry, 0);
        sender_end_files(station->sender);
    }
    struct audient *audient = scenario_silent(world, 0.2);
    uint64_t began = world->now;
    world_run(world, 50 * MILLISECOND);
    for (size_t i = 0; i < senders; i++) {
        struct station *station = deque_at(&world->stations, i);
        sender_set_digest(station->sender, station->files.pending_toi,
                          station->files.pending_sha256);
    }
    ck_assert(world_run_receivers(world, MINUTE));
    ck_assert(scenario_all_succeeded(world, deque_at(&world->stations, 0)));
    uint64_t taken = audient->published_at - began;
    world_free(world);
    return taken;
}

START_TEST(two_senders_that_never_talk_halve_the_time)
{
    ck_assert_double_le((double)time_with_senders(2, _i) / (double)time_with_senders(1, _i), 0.56);
}
END_TEST

/* In either order; and whether the digest shows them to be one file at once, or only later. */
START_TEST(a_file_from_two_senders_is_published_with_the_newer_serial)
{
    struct world *world = scenario_world(0, true);
    struct audient *audient = scenario_silent(world, 0);
    for (uint64_t i = 0; i < 2; i++) {
        struct station *station = carousel(world, "raptorq", 0);
        struct entry entry = {.path = (char[]){"a"}, .length = 4 * MIB, .serial = 1 + (i + _i) % 2};
        entry.digest = i && _i / 2 ? DIGEST_FOLLOWS : DIGEST_KNOWN;
        station_start(station);
        uint64_t toi = sender_files_offer(&station->files, station->sender, entry, 0);
        world_run(world, 50 * MILLISECOND);
        sender_set_digest(station->sender, toi, station->files.pending_sha256);
    }
    world_run(world, SECOND);
    ck_assert_uint_eq(audient->disk.published, 1);
    ck_assert_uint_eq(audient->disk.last_serial, 2);
    world_free(world);
}
END_TEST

START_TEST(rounds_add_up_for_every_code)
{
    for (size_t i = 0; freshet_code_name_at(i); i++) {
        struct world *world = scenario_world(i, false);
        struct station *station = carousel(world, freshet_code_name_at(i), 20);
        station->config.tuning.loss = 0;
        scenario_silent(world, 0.3);
        station_offer(station, "small", 3000);
        station_offer_all(station, 2, UNIT_SCALE(300000, 60000));
        ck_assert_msg(world_run_receivers(world, MINUTE) && scenario_all_succeeded(world, station),
                      "%s", freshet_code_name_at(i));
        world_free(world);
    }
}
END_TEST

START_TEST(a_carousel_ends_after_its_rounds)
{
    struct world *world = scenario_world(0, true);
    struct station *station = carousel(world, "raptorq", 3);
    station->config.tuning.loss = 0;
    struct audient *audient = scenario_silent(world, 0);
    audient->config.once = false;
    station_offer_all(station, 5, 4 * MIB);
    ck_assert(world_run_senders(world, MINUTE));
    ck_assert_double_eq_tol(scenario_cost(station, 20 * MIB), 3 * 1.036, 0.02);
    ck_assert(audient_has_all(audient, station));
    world_free(world);
}
END_TEST

START_TEST(a_latecomer_gets_the_earlier_files_from_the_next_round)
{
    struct world *world = scenario_world(0, true);
    struct station *station = carousel(world, "raptorq", 0);
    station_offer_all(station, 1500, 8 * KIB);
    world_run(world, 700 * MILLISECOND);
    scenario_silent(world, 0.05);
    ck_assert(world_run_receivers(world, 3 * SECOND) && scenario_all_succeeded(world, station));
    world_free(world);
}
END_TEST

START_TEST(an_endless_carousel_ends_when_all_who_were_expected_confirm)
{
    struct world *world = scenario_world(0, true);
    struct station *station = carousel(world, "raptorq", 0);
    station_expect(station, 2);
    world_add_audient(world, 0.1);
    world_add_audient(world, 0.3);
    station_offer_all(station, 2, 4 * MIB);
    ck_assert(world_run_all(world, 3 * SECOND) && scenario_all_succeeded(world, station));
    ck_assert(station_succeeded(station));
    world_free(world);
}
END_TEST

static struct station *restart(struct station *old, uint64_t version)
{
    old->stopped = true;
    struct station *station = carousel(old->world, "raptorq", old->config.rounds);
    station->address = old->address;
    station->config.tsi = old->config.tsi;
    station->config.tsi_reused = true;
    station_start(station);
    sender_files_offer(&station->files, station->sender,
                       (struct entry){.path = (char[]){"file0"}, .length = 8 * MIB}, version);
    sender_end_files(station->sender);
    return station;
}

START_TEST(a_sender_that_restarts_with_another_version_never_mixes_the_two)
{
    struct world *world = scenario_world(0, false);
    struct station *old = carousel(world, "raptorq", 1);
    old->config.tsi_reused = true;
    struct audient *audient = scenario_silent(world, 0.03);
    station_offer_all(old, 1, 8 * MIB);
    world_run(world, 400 * MILLISECOND);
    struct station *station = restart(old, 1);
    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    ck_assert_uint_eq(audient_count(audient, COUNT_DIGESTS_WRONG), 0);
    world_free(world);
}
END_TEST

START_TEST(a_new_sender_goes_on_where_a_dead_one_stopped)
{
    struct world *world = scenario_world(0, false);
    struct station *old = carousel(world, "raptorq", 0);
    struct audient *audient = scenario_silent(world, 0);
    station_offer_all(old, 1, 8 * MIB);
    world_run(world, 550 * MILLISECOND);
    old->stopped = true;
    world_run(world, 3 * SECOND);

    struct station *station = carousel(world, "raptorq", 0);
    station_offer_all(station, 1, 8 * MIB);
    ck_assert(world_run_receivers(world, 250 * MILLISECOND + SECOND / 2));
    ck_assert(scenario_all_succeeded(world, station));
    ck_assert_uint_le(audient_count(audient, COUNT_SYMBOLS_RECEIVED), 8 * MIB / SYMBOL * 103 / 100);
    world_free(world);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_receiver_that_joins_at_any_moment_needs_little_more_than_the_file,
                        0, 3);
    tcase_add_loop_test(tests, two_senders_that_never_talk_halve_the_time, 0, 2);
    tcase_add_test(tests, a_large_carousel_starts_without_encoding_the_whole_file);
    tcase_add_loop_test(tests, a_file_from_two_senders_is_published_with_the_newer_serial, 0, 4);
    tcase_add_test(tests, rounds_add_up_for_every_code);
    tcase_add_test(tests, a_carousel_ends_after_its_rounds);
    tcase_add_test(tests, a_latecomer_gets_the_earlier_files_from_the_next_round);
    tcase_add_test(tests, an_endless_carousel_ends_when_all_who_were_expected_confirm);
    tcase_add_test(tests, a_sender_that_restarts_with_another_version_never_mixes_the_two);
    tcase_add_test(tests, a_new_sender_goes_on_where_a_dead_one_stopped);
}
