/* Watched files are published in order, and those with priority first. Each is named by a letter.
 */
#include <ctype.h>

#include "tests/simulation/scenario.h"

enum {
    MAX_FILES = 2048
};

struct inbox {
    char names[MAX_FILES + 1]; /* as they were published */
    size_t count;
};

static void note_name(void *context, const struct entry *entry)
{
    struct inbox *inbox = context;
    insist(inbox->count < MAX_FILES);
    inbox->names[inbox->count++] = entry->path[0];
}

static struct station *watching_sender(struct world *world, uint64_t expected)
{
    struct station *station = world_add_station(world, "raptorq");
    station->config.watches = true;
    station->config.linger = 30 * SECOND;
    if (expected)
        station_expect(station, expected);
    return station;
}

static struct audient *lasting_receiver(struct world *world, struct inbox *inbox)
{
    struct audient *audient = world_add_audient(world, 0);
    audient->config.once = false;
    audient->disk.observe = note_name;
    audient->disk.context = inbox;
    return audient;
}

/* A capital has priority. */
static uint64_t offer_version(struct station *station, const char *path, uint64_t size,
                              uint64_t version)
{
    station_start(station);
    struct entry entry = {.path = (char *)path, .length = size, .version = version};
    entry.ordered = true;
    entry.priority = isupper(path[0]);
    return sender_files_offer(&station->files, station->sender, entry, version);
}

/* It has an announcement of its own. */
static uint64_t offer(struct station *station, const char *path, uint64_t size)
{
    uint64_t toi = offer_version(station, path, size, 1);
    world_run(station->world, 100 * MILLISECOND);
    return toi;
}

static bool drop_object(const struct audient *audient, const struct flight *flight)
{
    return scenario_packet(flight).toi != audient->parameter;
}

static void lose_object(struct audient *audient, uint64_t toi)
{
    audient->filter = drop_object;
    audient->parameter = toi;
}

/* The receiver hears neither its announcement nor its symbols. */
static void offer_unheard(struct station *station, struct audient *audient, const char *path)
{
    audient->loss = 1;
    offer(station, path, 5000);
    audient->loss = 0;
}

START_TEST(files_keep_their_order_whatever_their_sizes_and_losses)
{
    struct world *world = scenario_world(_i, true);
    world->delay = 20 * MILLISECOND;
    struct station *station = watching_sender(world, 1);
    struct inbox inbox = {0};
    struct audient *audient = lasting_receiver(world, &inbox);
    audient->loss = _i ? 0.2 : 0;
    char sent[201] = "";
    for (int i = 0; i < 200; i++) {
        char path[16];
        sent[i] = (char)('a' + i % 26);
        snprintf(path, sizeof path, "%c%d", sent[i], i);
        offer_version(station, path, i % 2 ? 20 : random_next(&world->random) % MIB, 1);
        world_run(world, random_next(&world->random) % 60 * MILLISECOND);
    }
    world_run(world, 20 * SECOND);
    ck_assert_str_eq(inbox.names, sent);
    world_free(world);
}
END_TEST

START_TEST(a_file_that_is_lost_on_a_one_way_link_holds_nobody_up)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, 0);
    struct inbox inbox = {0};
    struct audient *audient = lasting_receiver(world, &inbox);
    audient->config.silent = true;
    uint64_t toi = offer(station, "a", 5000);
    lose_object(audient, toi + 1);
    offer(station, "b", 5000);
    offer_unheard(station, audient, "c");
    offer(station, "d", 5000);
    world_run(world, SECOND);
    ck_assert_str_eq(inbox.names, "ad");
    world_free(world);
}
END_TEST

START_TEST(a_file_that_is_withdrawn_or_refused_holds_nobody_up)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, 1);
    struct inbox inbox = {0};
    struct audient *audient = lasting_receiver(world, &inbox);
    audient->config.limits.file_size = 10000;
    lose_object(audient, 1);
    uint64_t toi = offer(station, "a", 5000);
    offer(station, "b", 20000);
    offer(station, "c", 5000);
    ck_assert_str_eq(inbox.names, "");
    sender_withdraw(station->sender, toi, CAUSE_DELETED);
    world_run(world, 100 * MILLISECOND);
    ck_assert_str_eq(inbox.names, "c");
    world_free(world);
}
END_TEST

START_TEST(a_file_whose_digest_follows_is_waited_for_on_a_one_way_link)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, 0);
    struct inbox inbox = {0};
    lasting_receiver(world, &inbox)->config.silent = true;
    station_start(station);
    struct entry large = {.path = (char[]){"a"}, .length = MIB, .digest = DIGEST_FOLLOWS, .tag = 1};
    large.ordered = true;
    uint64_t toi = sender_files_offer(&station->files, station->sender, large, 0);
    offer(station, "b", 10);
    world_run(world, MINUTE);
    sender_set_digest(station->sender, toi, station->files.pending_sha256);
    world_run(world, SECOND);
    ck_assert_str_eq(inbox.names, "ab");
    world_free(world);
}
END_TEST

START_TEST(a_full_disk_holds_later_files_for_the_timeout)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, 1);
    struct inbox inbox = {0};
    struct audient *audient = lasting_receiver(world, &inbox);
    audient->disk.unstorable = "a";
    offer_version(station, "a", 10, 1);
    offer(station, "b", 10);
    world_run(world, _i ? 35 * SECOND : 3 * SECOND);
    ck_assert_str_eq(inbox.names, _i ? "b" : "");
    ck_assert_uint_eq(audient->notices.count[NOTICE_FILE_OVERTAKEN], _i);

    audient->disk.unstorable = NULL;
    world_run(world, MINUTE);
    ck_assert_str_eq(inbox.names, _i ? "ba" : "ab");
    world_free(world);
}
END_TEST

START_TEST(a_missing_permission_holds_nobody_up)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, 1);
    struct inbox inbox = {0};
    struct audient *audient = lasting_receiver(world, &inbox);
    audient->disk.unstorable = "a";
    audient->disk.cause = CAUSE_NO_PERMISSION;
    offer_version(station, "a", 10, 1);
    offer(station, "b", 10);
    ck_assert_str_eq(inbox.names, "b");
    world_free(world);
}
END_TEST

START_TEST(a_long_wait_is_told_once_unless_the_file_is_arriving)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, 1);
    station->config.tuning.rate = MBIT;
    struct inbox inbox = {0};
    struct audient *audient = lasting_receiver(world, &inbox);
    offer_version(station, "a", 10 * MIB, 1);
    offer(station, "b", 10);
    world_run(world, 2 * MINUTE);
    ck_assert_uint_eq(audient->notices.count[NOTICE_FILES_WAITING], 0);

    audient->feedback_loss = 1;
    offer_unheard(station, audient, "c");
    offer(station, "d", 10);
    world_run(world, 2 * MINUTE);
    ck_assert_str_eq(inbox.names, "ab");
    ck_assert_uint_eq(audient->notices.count[NOTICE_FILES_WAITING], 1);
    world_free(world);
}
END_TEST

START_TEST(the_order_outlasts_a_cut_that_ends_the_session)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, 1);
    struct inbox inbox = {0};
    struct audient *audient = lasting_receiver(world, &inbox);
    audient->feedback_loss = 1;
    offer_unheard(station, audient, "a");
    offer(station, "b", 5000);
    audient->loss = 1;
    world_run(world, 2 * MINUTE);
    audient->loss = audient->feedback_loss = 0;
    world_run(world, 20 * SECOND);
    ck_assert_str_eq(inbox.names, "ab");
    world_free(world);
}
END_TEST

START_TEST(what_waited_under_a_killed_sender_does_not_undo_a_later_version)
{
    struct world *world = scenario_world(0, true);
    struct station *killed = watching_sender(world, 0);
    struct inbox inbox = {0};
    struct audient *audient = lasting_receiver(world, &inbox);
    lose_object(audient, 1);
    offer(killed, "a", 5000);
    offer(killed, "b", 5000);
    killed->stopped = true;
    world_run(world, 100 * MILLISECOND);

    audient->filter = NULL;
    struct station *restarted = watching_sender(world, 0);
    restarted->address = killed->address;
    offer_version(restarted, "a", 5000, _i ? 2 : 1);
    offer_version(restarted, "b", 5000, 2);
    world_run(world, 2 * MINUTE);
    ck_assert_str_eq(inbox.names, "ab");
    world_free(world);
}
END_TEST

/* It hears of the later files first, and has room for only a part of them. */
START_TEST(files_that_wait_leave_room_for_those_before_them)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, 1);
    struct inbox inbox = {0};
    struct audient *audient = lasting_receiver(world, &inbox);
    audient->config.limits.objects = _i ? 65536 : 600;
    audient->disk.room = _i ? 100 : 0;
    offer(station, "a", 10);
    offer_unheard(station, audient, "b");
    audient->feedback_loss = 1;
    for (int i = 0; i < 1500; i++) {
        char path[16];
        snprintf(path, sizeof path, "c%d", i);
        offer_version(station, path, 10, 1);
    }
    world_run(world, SECOND);
    ck_assert_str_eq(inbox.names, "a");

    audient->feedback_loss = 0;
    world_run(world, MINUTE);
    ck_assert_uint_eq(inbox.count, 1502);
    ck_assert(!audient->disk.out_of_order);
    world_free(world);
}
END_TEST

START_TEST(a_latecomer_to_a_carousel_does_not_wait_for_versions_that_are_gone)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, 0);
    station->config.rounds = 0;
    offer(station, "a", MIB);
    sender_withdraw(station->sender, offer(station, "b", MIB), CAUSE_SUPERSEDED);
    offer(station, "c", 10);
    world_run(world, 2 * SECOND + random_next(&world->random) % SECOND);
    ck_assert_uint_eq(station->files.retired, 1);

    struct inbox inbox = {0};
    lasting_receiver(world, &inbox)->config.silent = true;
    world_run(world, 2 * SECOND);
    ck_assert_str_eq(inbox.names, "ac");
    world_free(world);
}
END_TEST

START_TEST(priority_goes_past_a_huge_file)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, 0);
    station->config.rounds = (uint64_t[]){1, 3, 0}[_i];
    struct inbox inbox = {0};
    lasting_receiver(world, &inbox)->config.silent = true;
    offer(station, "a", 100 * MIB);
    offer(station, "b", 10);
    offer(station, "C", 100000);
    offer(station, "D", 10);
    ck_assert_str_eq(inbox.names, "CD");
    world_run(world, 12 * SECOND);
    ck_assert_str_eq(inbox.names, "CDab");
    world_free(world);
}
END_TEST

START_TEST(priority_is_announced_again_and_repaired_past_a_huge_file)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, 2);
    struct inbox inbox = {0};
    struct audient *audient = lasting_receiver(world, &inbox);
    world_add_audient(world, 0)->config.once = false;
    offer(station, "a", 100 * MIB);
    audient->feedback_loss = 1;
    offer_unheard(station, audient, "B");
    offer_unheard(station, audient, "C");
    offer(station, "D", 10);
    audient->feedback_loss = 0;
    audient->loss = 0.1;
    offer(station, "E", MIB);
    world_run(world, 2 * SECOND);
    ck_assert_str_eq(inbox.names, "BCDE");
    world_run(world, 12 * SECOND);
    ck_assert_str_eq(inbox.names, "BCDEa");
    world_free(world);
}
END_TEST

static void count_priority_packets(struct world *world, const struct flight *flight)
{
    *(uint64_t *)world->observer += scenario_packet(flight).toi == 2;
}

START_TEST(priority_comes_once_in_each_round_of_a_carousel)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, 0);
    station->config.rounds = 100;
    station->config.tuning.rate = UINT64_C(25) * MBIT;
    station->config.tuning.loss = 0;
    uint64_t packets = 0;
    world->observe = count_priority_packets;
    world->observer = &packets;
    offer(station, "a", 10 * MIB);
    offer(station, "B", 100 * SYMBOL);
    uint64_t first_round = packets;
    world_run(world, 40 * SECOND);

    struct sender_progress progress;
    sender_progress(station->sender, &progress);
    ck_assert_uint_ge(progress.round, 10);
    ck_assert_uint_le(progress.round, 13);
    ck_assert_uint_ge(packets, (progress.round - 1) * first_round);
    ck_assert_uint_le(packets, progress.round * first_round);
    world_free(world);
}
END_TEST

START_TEST(a_latecomer_to_an_endless_carousel_soon_gets_what_has_priority)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, 0);
    station->config.rounds = 0;
    uint64_t packets = 0;
    world->observe = count_priority_packets;
    world->observer = &packets;
    offer(station, "a", 200 * MIB);
    offer(station, "B", 100 * SYMBOL);
    world_run(world, 3 * SECOND);

    struct inbox inbox = {0};
    lasting_receiver(world, &inbox)->config.silent = true;
    world_run(world, SECOND);
    ck_assert_str_eq(inbox.names, "B");
    ck_assert_uint_le(packets, world->datagrams / 15);
    world_free(world);
}
END_TEST

START_TEST(a_one_off_run_with_priority_ends_whole)
{
    struct world *world = scenario_world(_i, false);
    struct station *station = world_add_station(world, "raptorq");
    station->config.rounds = 1 + _i % 2;
    station_expect(station, 1);
    world_add_audient(world, 0.1);
    station_start(station);
    for (int i = 0; i < 30; i++) {
        struct entry entry = {.path = (char[]){(char)('0' + i), 0}, .length = 20000};
        entry.priority = _i < 2 || i % 3 == 2;
        sender_files_offer(&station->files, station->sender, entry, 0);
    }
    sender_end_files(station->sender);
    ck_assert(world_run_all(world, 10 * SECOND) && scenario_all_succeeded(world, station));
    ck_assert(station_succeeded(station));
    world_free(world);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, files_keep_their_order_whatever_their_sizes_and_losses, 0, 2);
    tcase_add_test(tests, a_file_that_is_lost_on_a_one_way_link_holds_nobody_up);
    tcase_add_test(tests, a_file_that_is_withdrawn_or_refused_holds_nobody_up);
    tcase_add_test(tests, a_file_whose_digest_follows_is_waited_for_on_a_one_way_link);
    tcase_add_loop_test(tests, a_full_disk_holds_later_files_for_the_timeout, 0, 2);
    tcase_add_test(tests, a_missing_permission_holds_nobody_up);
    tcase_add_test(tests, a_long_wait_is_told_once_unless_the_file_is_arriving);
    tcase_add_test(tests, the_order_outlasts_a_cut_that_ends_the_session);
    tcase_add_loop_test(tests, what_waited_under_a_killed_sender_does_not_undo_a_later_version, 0,
                        2);
    tcase_add_loop_test(tests, files_that_wait_leave_room_for_those_before_them, 0, 2);
    tcase_add_test(tests, a_latecomer_to_a_carousel_does_not_wait_for_versions_that_are_gone);
    tcase_add_loop_test(tests, priority_goes_past_a_huge_file, 0, 3);
    tcase_add_test(tests, priority_is_announced_again_and_repaired_past_a_huge_file);
    tcase_add_test(tests, priority_comes_once_in_each_round_of_a_carousel);
    tcase_add_test(tests, a_latecomer_to_an_endless_carousel_soon_gets_what_has_priority);
    tcase_add_loop_test(tests, a_one_off_run_with_priority_ends_whole, 0, 4);
}
