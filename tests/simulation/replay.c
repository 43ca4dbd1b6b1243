/* Somebody without the group key records sealed datagrams, and sends them again. */
#include "proto/receive/replay_window.h"
#include "tests/simulation/scenario.h"

static struct seal *seal_of(uint8_t process)
{
    return must(seal_new((uint8_t[GROUP_KEY_SIZE]){0}, (uint8_t[SEAL_SALT_SIZE]){process}));
}

static void record(struct world *world, const struct flight *flight)
{
    insist(deque_push(world->observer, flight_copy(flight)));
}

static void play(struct audient *audient, const struct flight *recorded, bool from_elsewhere)
{
    struct flight *flight = flight_copy(recorded);
    flight->from.ip[12] += from_elsewhere;
    receiver_input(audient->receiver, audient->world->now, &flight->from, flight->bytes,
                   flight->size);
    free(flight);
}

static struct station *sealed_sender(struct world *world, struct seal *seal)
{
    struct station *station = world_add_station(world, "raptorq");
    station->config.seal = seal;
    station->config.tsi = 7;
    station->config.tsi_reused = true;
    return station;
}

START_TEST(packets_of_an_earlier_run_do_not_disturb_a_later_one)
{
    struct seal *seals[] = {seal_of(0), seal_of(1), seal_of(2)};
    struct deque tape = {0};
    struct world *world = scenario_world(0, false);
    world->observe = record;
    world->observer = &tape;
    struct station *earlier = sealed_sender(world, seals[0]);
    station_offer_all(earlier, 1, 100);
    ck_assert(world_run_senders(world, MINUTE));
    world->observe = NULL;
    world_run(world, SECOND);

    struct station *later = sealed_sender(world, seals[1]);
    later->address = earlier->address;
    station_offer(later, "image", 3 * MIB);
    sender_end_files(later->sender);
    struct audient *audient = scenario_silent(world, 0.01);
    audient->config.seal = seals[2];
    audient->config.once = false;
    for (size_t i = 0; i < 1000; i++) {
        world_run(world, MILLISECOND);
        play(audient, deque_at(&tape, random_next(&world->random) % tape.count), false);
    }
    ck_assert_uint_eq(audient_count(audient, COUNT_FILES_FAILED), 0);
    ck_assert_uint_eq(audient->disk.contents - later->files.contents,
                      audient->disk.published == 2 ? earlier->files.contents : 0);
    world_free(world);
    deque_clear(&tape, free);
    for (size_t i = 0; i < 3; i++)
        seal_free(seals[i]);
}
END_TEST

START_TEST(packets_of_the_same_run_change_nothing_wherever_they_come_from)
{
    struct seal *seals[] = {seal_of(0), seal_of(1)};
    struct deque tape = {0};
    struct world *world = scenario_world(0, false);
    world->observe = record;
    world->observer = &tape;
    struct station *station = sealed_sender(world, seals[0]);
    station_expect(station, 1);
    station_offer_all(station, 3, MIB);
    struct audient *audient = world_add_audient(world, 0.1);
    audient->config.seal = seals[1];
    audient->config.once = false;
    world_run(world, 10 * MILLISECOND);
    for (size_t i = 0; i < 5000; i++) {
        world_run(world, MILLISECOND);
        play(audient, deque_at(&tape, random_next(&world->random) % (tape.count / 2)), i % 2);
    }
    ck_assert(station->finished_at && station_succeeded(station));
    ck_assert(audient_has_all(audient, station));
    ck_assert_uint_eq(audient_count(audient, COUNT_SESSIONS), 1);
    ck_assert_uint_eq(station->notices.count[NOTICE_INP_RAISED], 0);
    world_free(world);
    deque_clear(&tape, free);
    seal_free(seals[0]);
    seal_free(seals[1]);
}
END_TEST

START_TEST(a_report_from_before_a_restart_is_not_a_second_receiver)
{
    struct world *world = scenario_world(0, true);
    struct station *station = world_add_station(world, "raptorq");
    station_expect(station, 2);
    station_offer(station, "file", 100);
    struct audient *audient = world_add_audient(world, 0);
    struct deque tape = {0};
    world->observe_report = record;
    world->observer = &tape;
    while (!tape.count)
        world_run(world, MILLISECOND);
    struct flight *report = deque_at(&tape, 0);
    world_run(world, SECOND);
    audient_restart(audient, true);
    world_run(world, SECOND);

    report->from.ip[15]++;
    sender_input(station->sender, world->now, &report->from, report->bytes, report->size);
    ck_assert_uint_eq(station_peers_in(station, PEER_RECEIVING), 1);
    deque_clear(&tape, free);
    world_free(world);
}
END_TEST

START_TEST(the_window_agrees_with_a_list_of_all_that_has_come)
{
    enum {
        RANGE = 1 << 22,
        SURE = (REPLAY_WINDOW_WORDS - 1) * 64,
    };
    bool *seen = must(calloc(RANGE, sizeof *seen));
    struct replay_window window = {0};
    uint64_t random = unit_seed();
    for (uint64_t end = 0; end < RANGE - 4 * SURE;) {
        uint64_t spread = random_next(&random) % 1000 ? 100 : 2 * SURE;
        uint64_t ahead = end + random_next(&random) % spread;
        uint64_t counter = ahead - min64(ahead, random_next(&random) % spread);
        enum replay_result result = replay_window_add(&window, counter);
        if (seen[counter] || counter + SURE >= end)
            insist(result == (seen[counter]   ? REPLAY_REPEATED
                              : counter < end ? REPLAY_LATE
                                              : REPLAY_NEWEST));
        seen[counter] = true;
        end = max64(end, counter + 1);
    }
    ck_assert_int_eq(replay_window_add(&window, 0), REPLAY_REPEATED);
    free(seen);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, packets_of_an_earlier_run_do_not_disturb_a_later_one);
    tcase_add_test(tests, packets_of_the_same_run_change_nothing_wherever_they_come_from);
    tcase_add_test(tests, a_report_from_before_a_restart_is_not_a_second_receiver);
    tcase_add_test(tests, the_window_agrees_with_a_list_of_all_that_has_come);
}
