/* Each side knows how every file has ended, and says no more than that. */
#include "tests/simulation/sample_tree.h"
#include "tests/simulation/scenario.h"

static const struct sample_copy refused = {.outcome = OUTCOME_REFUSED, .cause = CAUSE_NAME_TAKEN};
static const struct sample_copy kept = {.outcome = OUTCOME_KEPT, .cause = CAUSE_EXISTING};

static EVP_PKEY *no_key;
static const struct trust nobody = {&no_key, 1};

static struct world *world;
static struct sample_tree *tree;
static struct station *station;

static void set_up(void)
{
    world = scenario_world(0, true);
    tree = sample_tree_new(world);
    station = tree->station;
}

static void tear_down(void)
{
    world_free(world);
    free(tree);
}

static void add_expected(size_t count)
{
    station_expect(station, count);
    while (count--)
        sample_tree_add_host(tree, 0);
}

static void remove_sent(void)
{
    station->config.removes = true;
    station->config.linger = SECOND / 2;
}

static void offer(size_t count)
{
    while (count--)
        sample_tree_offer(tree, ENTRY_FILE, 3000, 0);
}

static void run_to_the_end(uint64_t limit)
{
    sender_end_files(station->sender);
    ck_assert(world_run_senders(world, limit));
    sender_conclude(station->sender, world->now);
    world_run(world, SECOND);
}

static struct sender_progress progress_of_sender(void)
{
    struct sender_progress progress;
    sender_progress(station->sender, &progress);
    return progress;
}

START_TEST(a_refusal_is_named_with_its_host_and_strands_no_other_file)
{
    remove_sent();
    add_expected(2);
    offer(20);
    struct sample_file *bundle = sample_tree_offer(tree, ENTRY_BUNDLE, 9000, 5);
    tree->files[10].copies[1] = bundle[3].copies[0] = refused;
    run_to_the_end(SECOND);

    ck_assert_uint_eq(station_count(station, COUNT_FILES_DELIVERED), 23);
    ck_assert_uint_eq(station_count(station, COUNT_FILES_FAILED), 2);
    ck_assert_int_eq(bundle[3].disposition.fate, FATE_REFUSED);
    ck_assert_uint_eq(station->notices.count[NOTICE_FILE_UNDELIVERED], 2);
    const struct undelivered *first = deque_at(&progress_of_sender().account->named, 0);
    ck_assert_str_eq(first->path, "10");
    ck_assert_str_eq(first->receiver, "b");
    ck_assert_int_eq(first->disposition.cause, CAUSE_NAME_TAKEN);
    ck_assert_uint_eq(audient_count(tree->hosts[0], COUNT_FILES_RECEIVED), 24);
}
END_TEST

START_TEST(more_exceptions_than_a_report_holds_all_arrive_over_a_lossy_link)
{
    add_expected(1);
    tree->hosts[0]->loss = tree->hosts[0]->feedback_loss = 0.2;
    offer(1000);
    sample_tree_offer(tree, ENTRY_BUNDLE, 9000, 999);
    for (size_t i = 1; i < tree->count; i += 2)
        tree->files[i].copies[0] = kept;
    run_to_the_end(10 * SECOND);

    ck_assert_uint_eq(station_count(station, COUNT_FILES_KEPT), 1000);
    ck_assert_uint_eq(station_count(station, COUNT_FILES_DELIVERED), 999);
    ck_assert(station_succeeded(station));
    ck_assert_int_eq(tree->hosts[0]->verdict, VERDICT_COMPLETE);
}
END_TEST

START_TEST(files_overtake_those_that_cannot_be_stored_yet)
{
    remove_sent();
    station->config.watches = true;
    add_expected(1);
    tree->hosts[0]->config.once = false;
    offer(300);
    for (size_t i = 1; i < 300; i += 3)
        tree->files[i].copies[0].failures = FAILS_FOR_EVER;
    world_run(world, 2 * MINUTE);
    offer(1);
    world_run(world, 4 * SECOND);
    ck_assert_uint_eq(station_count(station, COUNT_FILES_DELIVERED), 201);
    ck_assert_uint_eq(tree->files[1].retirements, 0);

    for (size_t i = 1; i < 300; i += 3)
        tree->files[i].copies[0].failures = i == 1 ? FAILS_FOR_EVER : 0;
    world_run(world, 4 * MINUTE);
    ck_assert_uint_eq(station_count(station, COUNT_FILES_DELIVERED), 300);
}
END_TEST

START_TEST(a_receiver_fails_if_its_sender_never_says_that_this_was_all)
{
    add_expected(1);
    offer(3);
    world_run(world, SECOND);
    station->stopped = true;
    ck_assert(world_run_receivers(world, MINUTE));
    ck_assert_uint_eq(audient_count(tree->hosts[0], COUNT_FILES_RECEIVED), 3);
    ck_assert_int_eq(tree->hosts[0]->verdict, VERDICT_INCOMPLETE);
}
END_TEST

START_TEST(only_a_sender_of_the_same_files_makes_up_for_one_that_was_stopped)
{
    struct audient *audient = world_add_audient(world, 0);
    struct station *stopped = world_add_station(world, "raptorq");
    station->stopped = true;
    station_offer(stopped, "tree/first", 1000);
    world_run(world, SECOND);
    stopped->stopped = true;

    struct station *next = world_add_station(world, "raptorq");
    station_offer(next, _i ? "tree/second" : "other", 1000);
    sender_end_files(next->sender);
    ck_assert(world_run_receivers(world, _i ? 5 * SECOND : MINUTE));
    ck_assert_int_eq(audient->verdict, _i ? VERDICT_COMPLETE : VERDICT_INCOMPLETE);
}
END_TEST

START_TEST(an_unreadable_file_fails_both_sides_and_a_socket_neither)
{
    add_expected(1);
    offer(3);
    sender_skip(station->sender, "left out", _i ? CAUSE_UNREADABLE : CAUSE_UNSUPPORTED);
    run_to_the_end(SECOND);
    ck_assert_uint_eq(station_count(station, COUNT_FILES_SKIPPED), 1);
    ck_assert_uint_eq(station_count(station, COUNT_FILES_DELIVERED), 3);
    ck_assert_uint_eq(progress_of_sender().account->failures, _i);
    ck_assert_uint_eq(progress_of_sender().confirmed, !_i);
    ck_assert_int_eq(tree->hosts[0]->verdict, _i ? VERDICT_INCOMPLETE : VERDICT_COMPLETE);
    ck_assert_uint_eq(tree->hosts[0]->notices.count[NOTICE_FILES_SKIPPED], !_i);
}
END_TEST

START_TEST(only_the_expected_hosts_count)
{
    static char *const names[] = {(char *)"a", (char *)"web"};
    station->config.expect_names = names;
    station->config.timeout = SECOND;
    add_expected(2);
    offer(1);
    run_to_the_end(MINUTE);
    ck_assert_uint_eq(progress_of_sender().confirmed, 1);
    ck_assert_int_eq(tree->files[0].disposition.fate, FATE_MISSED);
    const struct undelivered *first = deque_at(&progress_of_sender().account->named, 0);
    ck_assert_str_eq(first->receiver, "web");
}
END_TEST

START_TEST(nobody_waits_for_a_receiver_that_gives_up)
{
    static const struct sample_copy broken = {.outcome = OUTCOME_FAILED,
                                              .cause = CAUSE_OUTPUT_CLOSED};
    static const enum cause causes[] = {CAUSE_OUTPUT_CLOSED, CAUSE_UNTRUSTED,
                                        CAUSE_RECEIVER_STOPPED};
    add_expected(2);
    struct audient *quitter = tree->hosts[1];
    quitter->config.in_order = _i == 0;
    quitter->config.trust = _i == 1 ? &nobody : NULL;
    offer(1);
    tree->files[0].copies[1] = _i == 0 ? broken : (struct sample_copy){0};
    sample_tree_offer(tree, ENTRY_FILE, 8 * MIB, 0);
    world_run(world, SECOND / 4);
    if (_i == 2) {
        receiver_stop(quitter->receiver, world->now);
        quitter->dead = true;
    }
    run_to_the_end(_i == 2 ? 6 * SECOND : SECOND);
    ck_assert_str_eq(station->notices.why[NOTICE_RECEIVER_FAILED], cause_text(causes[_i]));
    ck_assert_int_eq(tree->files[1].disposition.cause, causes[_i]);
    ck_assert_int_eq(tree->hosts[0]->verdict, VERDICT_COMPLETE);
}
END_TEST

START_TEST(a_receiver_that_is_restarted_at_once_is_still_served)
{
    add_expected(1);
    sample_tree_offer(tree, ENTRY_FILE, 8 * MIB, 0);
    sender_end_files(station->sender);
    world_run(world, SECOND / 4);
    audient_restart(tree->hosts[0], false);
    ck_assert(world_run_all(world, 5 * SECOND) && station_succeeded(station));
}
END_TEST

START_TEST(a_host_waits_out_the_session_that_it_has_just_finished)
{
    add_expected(2);
    struct audient *early = tree->hosts[0];
    tree->hosts[1]->dead = true;
    offer(1);
    sender_end_files(station->sender);
    world_run(world, SECOND);
    struct session_key finished = *receiver_finished_session(early->receiver);
    early->config.finished = &finished;
    early->config.finished_count = 1;
    audient_restart(early, false);
    tree->hosts[1]->dead = false;
    ck_assert(world_run_senders(world, SECOND) && station_succeeded(station));
    ck_assert_int_eq(early->verdict, VERDICT_PENDING);

    early->disk.publish = NULL;
    tree->hosts[1]->dead = true;
    struct station *next = world_add_station(world, "raptorq");
    station_offer_all(next, 1, 1000);
    ck_assert(world_run_all(world, 5 * SECOND) && audient_has_all(early, next));
}
END_TEST

static void keep_latest(struct world *observed, const struct flight *flight)
{
    memcpy(observed->observer, flight->bytes, 8);
}

/* The error is for a poll after the second file, as when the network leaves most errors out. */
START_TEST(an_error_from_the_network_keeps_what_was_sent_around_it)
{
    uint8_t latest[8];
    world->observe = keep_latest;
    world->observer = latest;
    remove_sent();
    station->config.unicast = station->config.watches = true;
    offer(1);
    world_run(world, 2 * SECOND);
    offer(1);
    world_run(world, 3 * SECOND);
    sender_bounced(station->sender, world->now, (struct span){latest, 8}, CAUSE_PORT_CLOSED);
    world_run(world, 10 * SECOND);
    offer(1);
    world_run(world, 6 * SECOND);
    offer(1);
    world_run(world, 5 * SECOND);
    for (size_t i = 0; i < 4; i++) {
        ck_assert_uint_eq(tree->files[i].retirements, 1);
        ck_assert_int_eq(tree->files[i].disposition.cause, i % 3 ? CAUSE_PORT_CLOSED : CAUSE_NONE);
    }

    /* Those two will go again, so a receiver has not missed them. */
    struct audient *late = scenario_silent(world, 0);
    world_run(world, 10 * SECOND);
    ck_assert_uint_eq(audient_count(late, COUNT_FILES_MISSED), 2);
}
END_TEST

START_TEST(a_file_stays_if_the_only_receiver_does_not_trust_the_sender)
{
    remove_sent();
    sample_tree_add_host(tree, 0)->config.trust = &nobody;
    offer(1);
    run_to_the_end(5 * SECOND);
    ck_assert_int_eq(tree->files[0].disposition.cause, CAUSE_UNTRUSTED);
}
END_TEST

START_TEST(a_stream_that_breaks_off_is_one_file_on_either_side)
{
    station->stopped = true;
    struct station *streaming = world_add_station(world, "raptorq");
    struct audient *late = world_add_audient(world, 1);
    streaming->config.linger = SECOND / 2;
    station_start(streaming);
    for (uint64_t i = 0; i < 8; i++) {
        late->loss = i < 4;
        struct entry chunk = {.kind = ENTRY_CHUNK,
                              .path = (char *)"stream",
                              .length = 1000,
                              .tag = 1,
                              .stream_offset = i * 1000};
        sender_files_offer(&streaming->files, streaming->sender, chunk, i);
        world_run(world, SECOND);
    }
    streaming->stopped = true;
    sender_conclude(streaming->sender, world->now);
    ck_assert(world_run_receivers(world, MINUTE));
    ck_assert_uint_eq(station_count(streaming, COUNT_FILES_MISSED), 1);
    ck_assert_uint_eq(
        audient_count(late, COUNT_FILES_MISSED) + audient_count(late, COUNT_FILES_FAILED), 1);
    ck_assert_uint_eq(audient_count(late, COUNT_SESSIONS_FAILED), 1);
}
END_TEST

START_TEST(a_sender_ends_when_its_only_receiver_has_quit)
{
    remove_sent();
    add_expected(1);
    tree->hosts[0]->config.trust = &nobody;
    sample_tree_offer(tree, ENTRY_FILE, 1000 * MIB, 0);
    ck_assert(world_run_senders(world, SECOND) && !station_succeeded(station));
}
END_TEST

START_TEST(totals_are_known_only_once_the_last_file_is)
{
    add_expected(1);
    offer(2);
    struct receiver_progress received;
    for (int ended = 0; ended <= 1; ended++) {
        if (ended)
            sender_end_files(station->sender);
        world_run(world, SECOND);
        receiver_progress(tree->hosts[0]->receiver, &received);
        ck_assert_int_eq(progress_of_sender().totals_known, ended);
        ck_assert_int_eq(received.totals_known, ended);
    }
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, a_refusal_is_named_with_its_host_and_strands_no_other_file);
    tcase_add_test(tests, more_exceptions_than_a_report_holds_all_arrive_over_a_lossy_link);
    tcase_add_test(tests, files_overtake_those_that_cannot_be_stored_yet);
    tcase_add_test(tests, a_receiver_fails_if_its_sender_never_says_that_this_was_all);
    tcase_add_loop_test(tests, only_a_sender_of_the_same_files_makes_up_for_one_that_was_stopped, 0,
                        2);
    tcase_add_loop_test(tests, an_unreadable_file_fails_both_sides_and_a_socket_neither, 0, 2);
    tcase_add_test(tests, only_the_expected_hosts_count);
    tcase_add_loop_test(tests, nobody_waits_for_a_receiver_that_gives_up, 0, 3);
    tcase_add_test(tests, a_receiver_that_is_restarted_at_once_is_still_served);
    tcase_add_test(tests, a_host_waits_out_the_session_that_it_has_just_finished);
    tcase_add_test(tests, an_error_from_the_network_keeps_what_was_sent_around_it);
    tcase_add_test(tests, a_file_stays_if_the_only_receiver_does_not_trust_the_sender);
    tcase_add_test(tests, a_stream_that_breaks_off_is_one_file_on_either_side);
    tcase_add_test(tests, a_sender_ends_when_its_only_receiver_has_quit);
    tcase_add_test(tests, totals_are_known_only_once_the_last_file_is);
}
