/* A watching sender drops nothing that an expected receiver lacks, however long that is away. */
#include <inttypes.h>

#include "tests/simulation/scenario.h"

enum {
    FILES = 6000,
    LINGERING = 2048,
};

/* Its files are named by their numbers, and are retired in that order. */
static struct {
    uint64_t next;
    uint64_t delivered;
    uint64_t on_offer;
    uint64_t most_on_offer;
} outbox;

/* Like the store, it passes over what it has had. */
struct inbox {
    uint64_t next;
    bool has_gap;
};

static void retire(void *context, void *handle, const struct disposition *dispositions)
{
    (void)context, (void)handle;
    outbox.on_offer--;
    outbox.delivered += fate_is_delivered(dispositions->fate);
}

static void offer_again(void *context)
{
    (void)context;
    insist(!outbox.on_offer);
    outbox.next = outbox.delivered;
}

static void take(void *context, const struct entry *entry)
{
    struct inbox *inbox = context;
    uint64_t number = strtoull(entry->path, NULL, 10);
    inbox->has_gap |= number > inbox->next;
    inbox->next = max64(inbox->next, number + 1);
}

static struct station *watching_sender(struct world *world, char *const *names, uint64_t count)
{
    struct station *station = world_add_station(world, "raptorq");
    station->config.watches = station->config.removes = true;
    station->config.linger = SECOND / 2;
    station->config.timeout = 3 * SECOND;
    station->config.expect_names = names;
    station_expect(station, count);
    return station;
}

static struct station *outbox_sender(struct world *world, char *const *names, uint64_t count)
{
    struct station *station = watching_sender(world, names, count);
    memset(&outbox, 0, sizeof outbox);
    station->config.max_lingering = LINGERING;
    station->retire = retire;
    station->offer_again = offer_again;
    station_start(station);
    return station;
}

static void drain(struct station *station, uint64_t duration)
{
    for (uint64_t end = station->world->now + duration; station->world->now < end;) {
        while (outbox.next < FILES && sender_wants_files(station->sender)) {
            char path[24];
            snprintf(path, sizeof path, "%" PRIu64, outbox.next++);
            struct entry entry = {.path = path, .length = 1, .ordered = true};
            sender_files_offer(&station->files, station->sender, entry, 0);
            outbox.most_on_offer = max64(outbox.most_on_offer, ++outbox.on_offer);
        }
        world_run(station->world, 50 * MILLISECOND);
    }
}

static struct audient *add_host(struct world *world, const char *name, struct inbox *inbox)
{
    struct audient *audient = world_add_audient(world, 0);
    audient->config.name = name;
    audient->config.once = false;
    audient->disk.observe = inbox ? take : NULL;
    audient->disk.context = inbox;
    return audient;
}

static void assert_has_all_in_order(const struct audient *audient)
{
    const struct inbox *inbox = audient->disk.context;
    ck_assert_uint_eq(inbox->next, FILES);
    ck_assert(!inbox->has_gap);
    ck_assert_uint_eq(audient_count(audient, COUNT_FILES_MISSED), 0);
    ck_assert_uint_eq(audient_count(audient, COUNT_FILES_FAILED), 0);
}

START_TEST(a_backlog_waits_in_the_outbox_while_nobody_is_there)
{
    struct world *world = scenario_world(0, true);
    struct station *station = outbox_sender(world, NULL, 1);
    drain(station, 10 * SECOND);
    ck_assert_uint_lt(outbox.next, FILES);
    ck_assert_uint_eq(outbox.on_offer, outbox.next);
    ck_assert_uint_eq(station->notices.count[NOTICE_OFFER_FULL], 1);

    struct audient *audient = add_host(world, "web", &(struct inbox){0});
    drain(station, 15 * SECOND);
    assert_has_all_in_order(audient);
    ck_assert_uint_eq(audient->disk.published, FILES);
    ck_assert_uint_eq(outbox.delivered, FILES);
    ck_assert_uint_le(outbox.most_on_offer, 2 * LINGERING);
    world_free(world);
}
END_TEST

START_TEST(the_sender_keeps_only_a_little_ahead_of_the_fastest_receiver)
{
    struct world *world = scenario_world(0, true);
    struct station *station = outbox_sender(world, NULL, 2);
    struct audient *fast = add_host(world, "fast", &(struct inbox){0});
    struct audient *slow = add_host(world, "slow", NULL);
    fast->disk.choked = slow->disk.choked = true;
    world_run(world, SECOND);
    drain(station, SECOND);
    ck_assert_uint_le(outbox.next, LINGERING / 2);

    fast->disk.choked = false;
    drain(station, 2 * SECOND);
    ck_assert_uint_gt(fast->disk.published, LINGERING);
    world_free(world);
}
END_TEST

START_TEST(hosts_that_are_away_hold_nobody_up_and_get_all_when_they_are_back)
{
    char *const names[] = {(char[]){"here"}, (char[]){"back"}, (char[]){"last"}};
    struct inbox inboxes[3] = {0};
    struct world *world = scenario_world(0, true);
    struct station *station = outbox_sender(world, names, 3);
    for (size_t i = 0; i < 3; i++) {
        ck_assert_uint_eq(outbox.delivered, 0);
        struct audient *audient = add_host(world, names[i], &inboxes[i]);
        drain(station, 15 * SECOND);
        assert_has_all_in_order(audient);
        ck_assert_uint_eq(station->notices.count[NOTICE_OFFERING_AGAIN], i);
    }
    ck_assert_uint_eq(outbox.delivered, FILES);
    ck_assert_uint_eq(station_count(station, COUNT_FILES_DELIVERED), FILES);
    ck_assert_uint_eq(station_count(station, COUNT_FILES_WITHDRAWN), 0);
    assert_has_all_in_order(deque_at(&world->audients, 0));
    world_free(world);
}
END_TEST

START_TEST(a_stranger_waits_for_deferred_files_only_for_its_timeout)
{
    char *const names[] = {(char[]){"here"}, (char[]){"away"}};
    struct world *world = scenario_world(0, true);
    struct station *station = outbox_sender(world, names, 2);
    add_host(world, "here", NULL);
    drain(station, 10 * SECOND);

    struct inbox inbox = {0};
    add_host(world, "stranger", &inbox)->config.timeout = 2 * SECOND;
    drain(station, 15 * SECOND);
    ck_assert_uint_eq(inbox.next, FILES);
    ck_assert_uint_eq(station->notices.count[NOTICE_OFFERING_AGAIN], 0);
    world_free(world);
}
END_TEST

START_TEST(any_number_of_expected_hosts_catch_up_one_after_another)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, NULL, 40);
    station->config.max_repair = 2;
    station_offer(station, "image", MIB);
    world_run(world, SECOND);
    for (int i = 0; i < 40; i++) {
        struct audient *audient = add_host(world, "host", NULL);
        world_run(world, 2 * SECOND);
        ck_assert_msg(audient_has_all(audient, station), "host %d", i);
    }
    ck_assert_uint_eq(station->notices.count[NOTICE_REPAIR_EXHAUSTED], 0);
    world_free(world);
}
END_TEST

static bool drop_symbols(const struct audient *audient, const struct flight *flight)
{
    (void)audient;
    return scenario_packet(flight).toi == 0;
}

START_TEST(a_stranger_gets_max_repair_and_does_not_use_up_that_of_the_expected)
{
    char *const names[] = {(char[]){"web"}};
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, names, 1);
    station->config.max_repair = 2;
    station_offer(station, "image", 1000 * SYMBOL);
    for (int i = 0; i < 5; i++) {
        add_host(world, "stranger", NULL)->filter = drop_symbols;
        world_run(world, 2 * SECOND);
    }
    ck_assert_uint_le(station_count(station, COUNT_SYMBOLS_REQUESTED), 2200);
    ck_assert_uint_eq(station->notices.count[NOTICE_REPAIR_EXHAUSTED], 1);

    struct audient *audient = add_host(world, "web", NULL);
    world_run(world, 2 * SECOND);
    ck_assert(audient_has_all(audient, station));
    world_free(world);
}
END_TEST

START_TEST(a_host_that_has_used_up_max_repair_gets_more_after_some_minutes)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, NULL, 1);
    station->config.max_repair = 2;
    station_offer(station, "image", 1000 * SYMBOL);
    struct audient *audient = add_host(world, "web", NULL);
    audient->filter = drop_symbols;
    world_run(world, MINUTE);
    audient->filter = NULL;
    world_run(world, 8 * MINUTE);
    ck_assert_uint_le(station_count(station, COUNT_SYMBOLS_REQUESTED), 2200);
    ck_assert(!audient_has_all(audient, station));
    world_run(world, 3 * MINUTE);
    ck_assert(audient_has_all(audient, station));
    world_free(world);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, a_backlog_waits_in_the_outbox_while_nobody_is_there);
    tcase_add_test(tests, the_sender_keeps_only_a_little_ahead_of_the_fastest_receiver);
    tcase_add_test(tests, hosts_that_are_away_hold_nobody_up_and_get_all_when_they_are_back);
    tcase_add_test(tests, a_stranger_waits_for_deferred_files_only_for_its_timeout);
    tcase_add_test(tests, any_number_of_expected_hosts_catch_up_one_after_another);
    tcase_add_test(tests, a_stranger_gets_max_repair_and_does_not_use_up_that_of_the_expected);
    tcase_add_test(tests, a_host_that_has_used_up_max_repair_gets_more_after_some_minutes);
}
