#include <openssl/evp.h>

#include "proto/feedback.h"
#include "tests/simulation/scenario.h"

static void poison_one(struct audient *audient, const struct flight *flight, uint8_t *bytes)
{
    if (flight->index >= audient->parameter && scenario_packet(flight).toi) {
        bytes[flight->size - 1] ^= 1;
        audient->parameter = UINT64_MAX;
    }
}

START_TEST(a_forged_symbol_costs_only_its_block)
{
    struct world *world = scenario_world(0, false);
    struct station *station = world_add_station(world, "raptorq");
    if (_i)
        station->config.rounds = 0;
    else
        station_expect(station, 1);
    struct audient *audient = world_add_audient(world, 0.02);
    audient->tamper = poison_one;
    audient->parameter = 5000;
    station_offer_all(station, 1, 20 * MIB);
    ck_assert(world_run_receivers(world, MINUTE) && scenario_all_succeeded(world, station));
    ck_assert_uint_eq(audient_count(audient, COUNT_DIGESTS_WRONG), 1);
    ck_assert_uint_eq(audient->disk.discards, 1);
    world_free(world);
}
END_TEST

START_TEST(a_forged_symbol_is_outlived_with_every_code)
{
    for (size_t i = 0; freshet_code_name_at(i); i++) {
        struct world *world = scenario_world(i, false);
        struct station *station = world_add_station(world, freshet_code_name_at(i));
        station_expect(station, 1);
        struct audient *audient = world_add_audient(world, 0);
        audient->tamper = poison_one;
        station_offer_all(station, 1, UNIT_SCALE(600000, 120000));
        ck_assert_msg(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station), "%s",
                      freshet_code_name_at(i));
        world_free(world);
    }
}
END_TEST

static EVP_PKEY *key_from(uint8_t filler)
{
    uint8_t secret[32];
    memset(secret, filler, sizeof secret);
    return must(EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, NULL, secret, sizeof secret));
}

static void rename_file(struct audient *audient, const struct flight *flight, uint8_t *bytes)
{
    (void)audient;
    uint8_t *name = memmem(bytes, flight->size, "file0", 5);
    if (name) {
        name[0] = 'v';
        lct_set_check(bytes, flight->size);
    }
}

START_TEST(only_a_trusted_signer_is_believed)
{
    static const char *const refusals[] = {
        NULL,
        "it is not signed",
        "it is signed with a key that is not trusted",
        "its signature is wrong",
    };
    EVP_PKEY *keys[] = {key_from(1), key_from(2), key_from(3)};
    EVP_PKEY *signers[] = {keys[1], NULL, keys[2], keys[0]};
    struct trust trust = {keys, 2};
    struct world *world = scenario_world(0, false);
    struct station *station = world_add_station(world, "raptorq");
    station->config.signing_key = signers[_i];
    struct audient *audient = world_add_audient(world, 0.02);
    audient->config.trust = &trust;
    audient->tamper = _i == 3 ? rename_file : NULL;
    station_offer_all(station, 1, 100000);

    ck_assert(world_run_senders(world, 10 * SECOND));
    ck_assert_uint_eq(audient->disk.published, _i == 0);
    ck_assert_pstr_eq(audient->notices.why[NOTICE_FDT_REFUSED], refusals[_i]);
    ck_assert_uint_eq(audient->notices.count[NOTICE_FDT_REFUSED], _i != 0);
    world_free(world);
    for (size_t i = 0; i < 3; i++)
        EVP_PKEY_free(keys[i]);
}
END_TEST

static struct seal *seal_from(uint8_t key, uint8_t salt)
{
    return must(seal_new((uint8_t[GROUP_KEY_SIZE]){key}, (uint8_t[SEAL_SALT_SIZE]){salt}));
}

static void look_for_name(struct world *world, const struct flight *flight)
{
    *(bool *)world->observer |= memmem(flight->bytes, flight->size, "file0", 5) != NULL;
}

START_TEST(a_group_key_hides_the_session_and_carries_feedback)
{
    struct seal *seals[] = {seal_from(1, 1), seal_from(1, 2), seal_from(2, 3)};
    bool name_shown = false;
    struct world *world = scenario_world(0, false);
    world->observe = look_for_name;
    world->observer = &name_shown;
    struct station *station = world_add_station(world, "raptorq");
    station_expect(station, 1);
    station->config.seal = seals[0];
    struct audient *member = world_add_audient(world, 0.1);
    struct audient *stranger = world_add_audient(world, 0);
    member->config.seal = seals[1];
    stranger->config.seal = seals[2];
    station_offer_all(station, 1, MIB);

    ck_assert(world_run_senders(world, SECOND) && station_succeeded(station));
    ck_assert(audient_has_all(member, station) && !name_shown);
    ck_assert_uint_eq(stranger->disk.published, 0);
    ck_assert_ptr_nonnull(strstr(stranger->notices.why[NOTICE_SESSION_REFUSED], "wrong key"));
    world_free(world);
    for (size_t i = 0; i < 3; i++)
        seal_free(seals[i]);
}
END_TEST

static void keep_announcement(struct world *world, const struct flight *flight)
{
    struct flight **kept = world->observer;
    if (!*kept && scenario_packet(flight).has_fdt)
        *kept = flight_copy(flight);
}

/* A well-formed announcement of a huge file, for a forger to send under any TSI. */
static struct flight *bogus_announcement(void)
{
    struct flight *kept = NULL;
    struct world *world = scenario_world(1, true);
    world->observe = keep_announcement;
    world->observer = &kept;
    station_offer_all(world_add_station(world, "raptorq"), 1, 1024 * MIB);
    world_run(world, 10 * MILLISECOND);
    world_free(world);
    return must(kept);
}

static void flood(struct audient *audient, const struct flight *announcement, int sessions)
{
    struct address forger = {.ip = {9}};
    for (int i = 0; i < sessions; i++) {
        uint8_t bytes[WORLD_MTU];
        struct packet packet = scenario_packet(announcement);
        packet.tsi = (uint32_t)random_next(&audient->random);
        for (int kind = 0; kind < 10; kind++) {
            struct writer writer = writer_of(bytes, sizeof bytes);
            lct_write(&writer, &packet);
            write_bytes(&writer, packet.body.data, packet.body.size);
            if (packet.checked)
                lct_set_check(bytes, writer.size);
            if (kind > 6)
                unit_fill(&audient->random, bytes, writer.size);
            receiver_input(audient->receiver, audient->world->now, &forger, bytes, writer.size);
            packet =
                (struct packet){.tsi = packet.tsi, .toi = 5, .has_toi = true, .body = packet.body};
        }
    }
}

START_TEST(a_flood_of_bogus_sessions_does_not_push_out_a_real_one)
{
    struct flight *announcement = bogus_announcement();
    struct world *world = scenario_world(0, false);
    struct station *station = world_add_station(world, "raptorq");
    struct audient *audient = scenario_silent(world, 0.02);
    audient_start(audient);
    flood(audient, announcement, 1000);
    station_offer_all(station, 2, 8 * MIB);
    for (int i = 0; i < 1000; i++) {
        world_run(world, MILLISECOND);
        flood(audient, announcement, 10);
    }
    struct receiver_progress progress;
    receiver_progress(audient->receiver, &progress);
    ck_assert_uint_eq(progress.sessions, audient->config.limits.sessions);
    ck_assert(world_run_all(world, SECOND) && scenario_all_succeeded(world, station));
    world_free(world);
    free(announcement);
}
END_TEST

START_TEST(a_limit_refuses_quickly_and_names_its_setting)
{
    static const char *const settings[] = {"max-file-size", "max-objects", "max-fdt-size",
                                           "max-memory"};
    struct world *world = scenario_world(0, true);
    struct station *station = world_add_station(world, "raptorq");
    struct audient *audient = scenario_silent(world, 0);
    struct receiver_limits *limits = &audient->config.limits;
    limits->file_size = _i == 0 ? MIB : limits->file_size;
    limits->objects = _i == 1 ? 3 : limits->objects;
    limits->fdt_size = _i == 2 ? 2000 : limits->fdt_size;
    limits->memory = _i == 3 ? 16 * KIB : limits->memory;
    station_offer_all(station, 40, 2 * MIB);
    world_run(world, 20 * MILLISECOND);

    const char *why = audient->notices.why[_i % 3 ? NOTICE_FDT_REFUSED : NOTICE_FILE_REFUSED];
    ck_assert_msg(why && strstr(why, settings[_i]), "%s", why);
    world_free(world);
}
END_TEST

START_TEST(a_sender_that_never_answers_is_told_much_less_than_it_sent)
{
    struct world *world = scenario_world(0, true);
    struct station *station = world_add_station(world, "raptorq");
    station_expect(station, 1);
    struct audient *audient = world_add_audient(world, 0.3);
    audient->feedback_loss = 1;
    station_offer_all(station, 1, MIB);
    ck_assert(world_run_senders(world, MINUTE));
    ck_assert_uint_le(world->reports, 30);
    ck_assert_uint_le(audient->bytes_reported, audient_count(audient, COUNT_BYTES_RECEIVED) / 4);
    world_free(world);
}
END_TEST

struct forger {
    struct station *station;
    struct report report;
};

static void forge_report(struct forger *forger, size_t cut)
{
    uint8_t bytes[REPORT_MAX_SIZE];
    struct writer writer = writer_of(bytes, sizeof bytes);
    report_write(&writer, &forger->report);
    need_write(&writer, &(struct need){NEED_SYMBOLS, 1, 0, UINT16_MAX, UINT16_MAX});
    need_write(&writer, &(struct need){NEED_ENTRIES, 1, .count = UINT16_MAX});
    sender_input(forger->station->sender, forger->station->world->now, &(struct address){.port = 1},
                 bytes, writer.size - cut);
}

static void answer_every_poll(struct world *world, const struct flight *flight)
{
    struct forger *forger = world->observer;
    struct packet packet = scenario_packet(flight);
    struct poll poll;
    if (!poll_read(&poll, packet.poll))
        return;
    forger->report.tsi = packet.tsi;
    forger->report.incarnation = packet.incarnation;
    forger->report.poll = poll.number;
    forger->report.number++;
    forger->report.received = packet.sequence;
    forger->report.progress++;
    forge_report(forger, 0);
}

START_TEST(forged_feedback_buys_a_bounded_amount_of_repair_and_no_speed)
{
    struct world *world = scenario_world(0, true);
    struct forger forger = {world_add_station(world, "raptorq"), {.id = 1, .settled_toi = 1}};
    struct sender_tuning *tuning = &forger.station->config.tuning;
    *tuning = (struct sender_tuning){0, MBIT, UINT64_C(50) * MBIT, 0};
    world->observe = answer_every_poll;
    world->observer = &forger;
    station_offer_all(forger.station, 1, MIB);
    world_run(world, SECOND);
    ck_assert_uint_le(world->link_bytes * 8, tuning->max_rate);

    ck_assert(world_run_senders(world, 10 * MINUTE));
    ck_assert_double_gt(scenario_cost(forger.station, MIB), 16);
    ck_assert_double_le(scenario_cost(forger.station, MIB), 22);
    world_free(world);
}
END_TEST

START_TEST(bad_feedback_is_counted_and_dropped)
{
    struct world *world = scenario_world(0, true);
    struct forger forger = {world_add_station(world, "raptorq"), {.id = 1, .settled_toi = 1}};
    world->observe = answer_every_poll;
    world->observer = &forger;
    station_offer_all(forger.station, 1, MIB);
    world_run(world, 50 * MILLISECOND);
    uint64_t taken = station_count(forger.station, COUNT_REPORTS_RECEIVED);

    const struct report good = forger.report;
    for (int fault = 0; fault < 7; fault++) {
        forger.report = good;
        forger.report.number += fault != 0;
        forger.report.tsi += fault == 1;
        forger.report.incarnation += fault == 2;
        forger.report.poll += fault == 3;
        forger.report.final = fault == 4;
        forger.report.settled_toi += fault == 5 ? 2 : 0;
        forge_report(&forger, fault == 6);
    }
    ck_assert_uint_eq(station_count(forger.station, COUNT_REPORTS_DROPPED), 7);
    ck_assert_uint_eq(station_count(forger.station, COUNT_REPORTS_RECEIVED), taken);
    world_free(world);
}
END_TEST

static void note_loss(void *context, const struct peer_progress *peer)
{
    *(double *)context = peer->loss;
}

START_TEST(a_receivers_loss_stays_right_when_its_counts_wrap)
{
    struct world *world = scenario_world(0, true);
    struct forger forger = {world_add_station(world, "raptorq"), {.id = 1, .settled_toi = 1}};
    world->observe = answer_every_poll;
    world->observer = &forger;
    station_offer_all(forger.station, 1, MIB);
    world_run(world, 10 * MILLISECOND);
    for (int i = 0; i < 5; i++) {
        forger.report.number++;
        forger.report.received += 900000000;
        forger.report.lost += 100000000;
        forge_report(&forger, 0);
    }
    double loss = 0;
    sender_visit_peers(forger.station->sender, note_loss, &loss);
    ck_assert_double_eq_tol(loss, 0.1, 0.001);
    world_free(world);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_forged_symbol_costs_only_its_block, 0, 2);
    tcase_add_test(tests, a_forged_symbol_is_outlived_with_every_code);
    tcase_add_loop_test(tests, only_a_trusted_signer_is_believed, 0, 4);
    tcase_add_test(tests, a_group_key_hides_the_session_and_carries_feedback);
    tcase_add_test(tests, a_flood_of_bogus_sessions_does_not_push_out_a_real_one);
    tcase_add_loop_test(tests, a_limit_refuses_quickly_and_names_its_setting, 0, 4);
    tcase_add_test(tests, a_sender_that_never_answers_is_told_much_less_than_it_sent);
    tcase_add_test(tests, forged_feedback_buys_a_bounded_amount_of_repair_and_no_speed);
    tcase_add_test(tests, bad_feedback_is_counted_and_dropped);
    tcase_add_test(tests, a_receivers_loss_stays_right_when_its_counts_wrap);
}
