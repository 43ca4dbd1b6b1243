/* Cuts of the link. Most tests have a row of silent receivers, each cut off at another moment. */
#include <inttypes.h>
#include <openssl/evp.h>

#include "proto/protection.h"
#include "proto/send/outage.h"
#include "tests/simulation/scenario.h"

#define LOSS 0.01

static struct station *sender_for(struct world *world, const char *code, uint64_t outage,
                                  uint64_t mbit)
{
    struct station *station = world_add_station(world, code);
    station->config.tuning.rate = mbit * MBIT;
    station->config.tuning.loss = LOSS;
    station->config.outage = outage;
    return station;
}

/* The cut ends so long from now. */
static struct audient *cut_receiver(struct world *world, uint64_t outage, uint64_t ends)
{
    struct audient *audient = scenario_silent(world, LOSS);
    audient->down.settings.outage = outage;
    audient->down.settings.outage_at = world->now + ends - outage;
    return audient;
}

/* The first cut takes only the first packets, and the last ends after the `span`. */
static void add_cut_receivers(struct world *world, uint64_t outage, uint64_t span, uint64_t count)
{
    for (uint64_t i = 0; i < count; i++)
        cut_receiver(world, outage, 10 * MILLISECOND + span * i / (count - 1));
}

static void assert_all_succeed(struct world *world, const struct station *station)
{
    ck_assert(world_run_all(world, 10 * MINUTE));
    for (size_t i = 0; i < world->audients.count; i++) {
        const struct audient *audient = deque_at(&world->audients, i);
        ck_assert_msg(audient->verdict == VERDICT_COMPLETE && audient_has_all(audient, station),
                      "receiver %zu has %" PRIu64 " files", i, audient->disk.published);
    }
}

static uint64_t offer(struct station *station, struct entry entry)
{
    char path[32];
    snprintf(path, sizeof path, "file%" PRIu64, station->files.offered);
    entry.path = path;
    station_start(station);
    return sender_files_offer(&station->files, station->sender, entry, 0);
}

/* Every position, by the times at which the symbols of one file have left */

enum {
    MAX_BLOCKS = 16,
    MAX_PACKETS = 3 * 4096,
};

struct trace {
    size_t counts[MAX_BLOCKS];
    uint64_t times[MAX_BLOCKS][MAX_PACKETS];
};

static void note_symbol(struct world *world, const struct flight *flight)
{
    struct trace *trace = world->observer;
    struct packet packet = scenario_packet(flight);
    if (packet.toi != 1)
        return;
    struct reader body = reader_of(packet.body);
    uint32_t block = payload_id_read(&body, scheme_by_name("raptorq")).sbn;
    insist(block < MAX_BLOCKS && trace->counts[block] < MAX_PACKETS);
    trace->times[block][trace->counts[block]++] = world->now;
}

static void trace_first_file(struct world *world)
{
    world->observe = note_symbol;
    world->observer = must(calloc(1, sizeof(struct trace)));
}

static size_t most_within(const uint64_t *times, size_t count, uint64_t duration)
{
    size_t most = 0;
    for (size_t first = 0, end = 0; first < count; first++) {
        while (end < count && times[end] <= times[first] + duration)
            end++;
        most = max64(most, end - first);
    }
    return most;
}

static void assert_any_cut_leaves_enough(const struct station *station, uint64_t size)
{
    struct trace *trace = station->world->observer;
    struct protection protection = {scheme_by_name("raptorq"), station->code, .loss = LOSS};
    struct fec_params fec;
    insist(protection_partition(&protection, size, SYMBOL, &fec));
    for (uint32_t block = 0; block < fec.oti.partition.blocks; block++) {
        size_t sent = trace->counts[block];
        size_t lost = most_within(trace->times[block], sent, station->config.outage);
        uint32_t k = freshet_partition_k(&fec.oti.partition, block);
        ck_assert_uint_ge(sent - lost, protection_symbols(&protection, &fec, k));
    }
    free(trace);
}

START_TEST(fifty_megabytes_survive_a_second_anywhere_for_a_fifth_more)
{
    uint64_t size = 50000000;
    struct world *world = scenario_world(0, true);
    struct station *station = sender_for(world, "raptorq", SECOND, 50);
    trace_first_file(world);
    add_cut_receivers(world, SECOND, 11 * SECOND, UNIT_SCALE(12, 2));
    station_offer_all(station, 1, size);
    assert_all_succeed(world, station);
    assert_any_cut_leaves_enough(station, size);
    ck_assert_double_le(scenario_cost(station, size), 1.22);
    world_free(world);
}
END_TEST

/* From a file that one cut takes whole, to one of several windows. */
START_TEST(a_file_of_any_length_survives_for_the_cost_of_a_cut_in_each_window)
{
    static const struct {
        uint64_t size, outage, mbit;
        double cost;
    } files[] = {
        {MIB, SECOND, 50, 2.25},          {6 * MIB, SECOND, 50, 2.15},
        {9 * MIB, SECOND, 50, 1.85},      {80 * MIB, 50 * MILLISECOND, 50, 1.1},
        {20 * MIB, MILLISECOND, 50, 1.1}, {MIB, SECOND, 1, 1.32},
    };
    struct world *world = scenario_world(_i, true);
    struct station *station = sender_for(world, "raptorq", files[_i].outage, files[_i].mbit);
    trace_first_file(world);
    cut_receiver(world, files[_i].outage, SECOND);
    station_offer_all(station, 1, files[_i].size);
    assert_all_succeed(world, station);
    assert_any_cut_leaves_enough(station, files[_i].size);
    ck_assert_double_le(scenario_cost(station, files[_i].size), files[_i].cost);
    world_free(world);
}
END_TEST

/* By a reload, or because a receiver that answers lets it. */
START_TEST(a_rate_that_rises_in_mid_file_is_allowed_for)
{
    struct world *world = scenario_world(_i, true);
    struct station *station = sender_for(world, "raptorq", SECOND, _i ? 0 : 10);
    station->config.tuning.max_rate = UINT64_C(80) * MBIT;
    trace_first_file(world);
    if (_i)
        world_add_audient(world, 0);
    add_cut_receivers(world, SECOND, 6 * SECOND, UNIT_SCALE(4, 2));
    station_offer_all(station, 1, 30 * MIB);
    world_run(world, 2 * SECOND);
    station->config.tuning.rate *= 8;
    sender_tune(station->sender, &station->config.tuning);
    assert_all_succeed(world, station);
    assert_any_cut_leaves_enough(station, 30 * MIB);
    ck_assert_double_le(scenario_cost(station, 30 * MIB), 1.55);
    world_free(world);
}
END_TEST

/* As when a host that is busy decoding drops packets. */
START_TEST(a_burst_in_the_late_repair_is_shared_by_the_blocks)
{
    struct world *world = scenario_world(0, true);
    struct station *station = sender_for(world, "raptorq", SECOND / 2, 100);
    struct audient *audient = cut_receiver(world, SECOND / 2, SECOND);
    audient->loss = 0;
    audient->outage = (struct interval){35000, 35400};
    station_offer_all(station, 1, 8 * 4096 * SYMBOL);
    assert_all_succeed(world, station);
    ck_assert_uint_gt(audient_count(audient, COUNT_PACKETS_LOST), 4400);
    world_free(world);
}
END_TEST

struct encodings {
    uint64_t ordered;                 /* symbols so far */
    uint64_t began_at[MAX_BLOCKS];    /* of those */
    struct interval kept[MAX_BLOCKS]; /* ESIs */
    unsigned counts[MAX_BLOCKS];
};

static void note_encoding(void *context, const struct run *run)
{
    struct encodings *encodings = context;
    struct interval *kept = &encodings->kept[run->block];
    encodings->ordered += run->count;
    if (run->esi < freshet_partition_k(&run->partition, run->block) ||
        (run->esi >= kept->first && run->esi + run->count <= kept->end))
        return;
    *kept = (struct interval){run->esi, run->esi + run->count + run->reserve};
    encodings->began_at[run->block] = encodings->ordered;
    encodings->counts[run->block]++;
}

START_TEST(the_blocks_of_a_window_are_encoded_once_and_at_even_intervals)
{
    struct world *world = scenario_world(0, true);
    struct station *station = sender_for(world, "raptorq", SECOND / 4, 400);
    struct encodings encodings = {0};
    station->config.seed = 1; /* so that no block's ESIs wrap around */
    station_start(station);
    station->files.observe = note_encoding;
    station->files.context = &encodings;
    station_offer_all(station, 1, 8 * 4096 * SYMBOL);
    ck_assert(world_run_senders(world, MINUTE));
    for (uint32_t block = 0; block < 8; block++) {
        ck_assert_uint_eq(encodings.counts[block], 1);
        ck_assert_uint_eq(encodings.began_at[block] / 4096, block);
    }
    world_free(world);
}
END_TEST

/* Trees */

START_TEST(a_signed_and_sealed_tree_with_priority_survives_byte_for_byte)
{
    enum {
        RECEIVERS = UNIT_SCALE(16, 6)
    };
    static const uint64_t sizes[] = {0, 1, 5000, 70000, 0, 900000, 300, 250000};
    struct world *world = scenario_world(0, false);
    struct station *station = sender_for(world, "raptorq", SECOND, 5);
    EVP_PKEY *key = must(EVP_PKEY_Q_keygen(NULL, NULL, "ED25519"));
    struct trust trust = {&key, 1};
    struct seal *seals[RECEIVERS + 1];
    for (size_t i = 0; i <= RECEIVERS; i++)
        seals[i] = must(seal_new((uint8_t[GROUP_KEY_SIZE]){0}, (uint8_t[SEAL_SALT_SIZE]){i}));
    station->config.signing_key = key;
    station->config.seal = seals[RECEIVERS];
    add_cut_receivers(world, SECOND, 5 * SECOND, RECEIVERS);
    for (size_t i = 0; i < RECEIVERS; i++) {
        struct audient *audient = deque_at(&world->audients, i);
        audient->config.trust = &trust;
        audient->config.seal = seals[i];
    }
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++)
        offer(station, (struct entry){.length = sizes[i]});
    world_run(world, SECOND);
    offer(station, (struct entry){.length = 100000, .priority = true});
    world_run(world, SECOND);
    offer(station, (struct entry){.kind = ENTRY_DIRECTORY});
    sender_end_files(station->sender);

    assert_all_succeed(world, station);
    world_free(world);
    EVP_PKEY_free(key);
    for (size_t i = 0; i <= RECEIVERS; i++)
        seal_free(seals[i]);
}
END_TEST

START_TEST(every_code_survives)
{
    for (size_t i = 0; freshet_code_name_at(i); i++) {
        struct world *world = scenario_world(i, true);
        struct station *station = sender_for(world, freshet_code_name_at(i), SECOND / 4, 10);
        add_cut_receivers(world, SECOND / 4, 2 * SECOND, UNIT_SCALE(6, 2));
        station_offer(station, "small", 3000);
        station_offer_all(station, 1, MIB);
        ck_assert_msg(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station), "%s",
                      freshet_code_name_at(i));
        world_free(world);
    }
}
END_TEST

START_TEST(middling_files_share_a_window)
{
    struct world *world = scenario_world(0, true);
    struct station *station = sender_for(world, "raptorq", SECOND / 2, 50);
    add_cut_receivers(world, SECOND / 2, 7 * SECOND, UNIT_SCALE(6, 2));
    station_offer_all(station, 30, MIB);
    assert_all_succeed(world, station);
    ck_assert_double_le(scenario_cost(station, 30 * MIB), 1.25);
    world_free(world);
}
END_TEST

/* The receivers cannot hold a cut's worth of packets for an announcement that is yet to come. */
START_TEST(small_files_go_twice_and_the_link_does_not_wait_for_that)
{
    struct world *world = scenario_world(0, true);
    struct station *station = sender_for(world, "raptorq", SECOND, 50);
    uint64_t began = world->now;
    add_cut_receivers(world, SECOND, 8 * SECOND, UNIT_SCALE(6, 2));
    for (size_t i = 0; i < world->audients.count; i++)
        ((struct audient *)deque_at(&world->audients, i))->config.limits.memory = 4 * MIB;
    station_offer_all(station, 1200, 16 * KIB);
    assert_all_succeed(world, station);

    /* It waits for the last files' second copy, and again between the closing packets. */
    uint64_t sending = station_count(station, COUNT_BYTES_SENT) * 8 / 50;
    ck_assert_uint_le(station->finished_at - began, sending + 5 * SECOND / 2);
    world_free(world);
}
END_TEST

/* Announcements, and the end */

START_TEST(a_digest_that_comes_after_the_pass_is_announced_twice)
{
    struct world *world = scenario_world(0, true);
    struct station *station = sender_for(world, "raptorq", SECOND, 50);
    station->config.linger = 0;
    uint64_t toi =
        offer(station, (struct entry){.length = MIB, .digest = DIGEST_FOLLOWS, .tag = 7});
    sender_end_files(station->sender);
    cut_receiver(world, SECOND, 5900 * MILLISECOND);
    world_run(world, 5 * SECOND);
    sender_set_digest(station->sender, toi, station->files.pending_sha256);
    assert_all_succeed(world, station);
    world_free(world);
}
END_TEST

static void note_first_close(struct world *world, const struct flight *flight)
{
    struct audient *audient = world->observer;
    if (scenario_packet(flight).close_session && !audient->down.settings.outage)
        audient->down.settings = (struct link_settings){.outage = SECOND, .outage_at = world->now};
}

START_TEST(the_end_of_a_session_is_heard_through_a_cut)
{
    struct world *world = scenario_world(0, true);
    struct station *station = sender_for(world, "raptorq", SECOND, 50);
    struct audient *cut = scenario_silent(world, LOSS);
    struct audient *uncut = scenario_silent(world, LOSS);
    cut->config.once = uncut->config.once = false;
    world->observe = note_first_close;
    world->observer = cut;
    station_offer_all(station, 1, 1000);
    ck_assert(world_run_senders(world, MINUTE));
    world_run(world, SECOND);
    ck_assert_uint_eq(cut->notices.count[NOTICE_SESSION_ENDED], 1);
    ck_assert_uint_eq(uncut->notices.count[NOTICE_SESSION_ENDED], 1);
    ck_assert_uint_eq(uncut->notices.count[NOTICE_SESSION_BEGAN], 1);
    world_free(world);
}
END_TEST

START_TEST(a_cut_that_is_longer_than_the_timeouts_ends_nothing)
{
    struct world *world = scenario_world(0, true);
    struct station *station = sender_for(world, "raptorq", MINUTE, 1);
    station->config.expect_count = 1;
    cut_receiver(world, MINUTE, MINUTE + SECOND);
    cut_receiver(world, MINUTE, MINUTE + SECOND)->config.silent = false;
    station_offer_all(station, 1, MIB);
    assert_all_succeed(world, station);
    ck_assert(station_succeeded(station));
    ck_assert_uint_eq(station->notices.count[NOTICE_RECEIVER_FAILED], 0);
    world_free(world);
}
END_TEST

START_TEST(a_receiver_that_can_ask_waits_for_the_late_repair)
{
    struct world *world = scenario_world(0, true);
    struct station *station = sender_for(world, "raptorq", SECOND / 2, 100);
    station->config.expect_count = 1;
    cut_receiver(world, SECOND / 2, SECOND)->config.silent = false;
    station_offer_all(station, 1, 18 * MIB);
    assert_all_succeed(world, station);
    ck_assert_uint_eq(station_count(station, COUNT_SYMBOLS_REQUESTED), 0);
    world_free(world);
}
END_TEST

START_TEST(an_expected_receiver_does_not_end_the_pass_for_the_silent)
{
    struct world *world = scenario_world(0, true);
    struct station *station = sender_for(world, "raptorq", 3 * SECOND, 50);
    station_expect(station, 2);
    world_add_audient(world, 0);
    world_add_audient(world, 0.3);
    cut_receiver(world, 3 * SECOND, 3 * SECOND)->loss = 0;
    station_offer_all(station, 3, MIB);
    assert_all_succeed(world, station);
    ck_assert(station_succeeded(station));
    world_free(world);
}
END_TEST

/* Watched files and streams */

static struct station *watching_sender(struct world *world, uint64_t outage, uint64_t rounds)
{
    struct station *station = sender_for(world, "raptorq", outage, 20);
    station->config.rounds = rounds;
    station->config.watches = station->config.removes = true;
    station->config.linger = SECOND / 2;
    return station;
}

/* Rounds survive two seconds unasked. */
START_TEST(watched_files_all_arrive_in_order_and_raise_no_alarm)
{
    static const uint64_t sizes[] = {100, 30000, 0, 400000, 2000};
    uint64_t cut = _i == 1 ? 2 * SECOND : 5 * SECOND;
    struct world *world = scenario_world(_i, true);
    struct station *station = watching_sender(world, _i == 1 ? 0 : cut, _i ? 2 : 1);
    add_cut_receivers(world, cut, 15 * SECOND, UNIT_SCALE(12, 4));
    for (size_t i = 0; i < world->audients.count; i++) {
        struct audient *audient = deque_at(&world->audients, i);
        audient->config.once = false;
        audient->config.timeout = 3 * SECOND;
    }
    for (int i = 0; i < 25; i++) {
        offer(station, (struct entry){.length = sizes[i % 5], .ordered = true});
        world_run(world, 300 * MILLISECOND);
    }
    world_run(world, 30 * SECOND);

    ck_assert_uint_eq(station->files.delivered, 25);
    for (size_t i = 0; i < world->audients.count; i++) {
        const struct audient *audient = deque_at(&world->audients, i);
        ck_assert(audient_has_all(audient, station) && !audient->disk.out_of_order);
        ck_assert_uint_eq(audient_count(audient, COUNT_FILES_MISSED), 0);
        ck_assert_uint_eq(audient_count(audient, COUNT_FILES_FAILED), 0);
        ck_assert_uint_eq(audient->notices.count[NOTICE_FILES_WAITING], 0);
    }
    world_free(world);
}
END_TEST

START_TEST(a_watched_file_is_published_at_once_and_let_go_after_its_last_copy)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, 4 * SECOND, 1);
    struct audient *audient = world_add_audient(world, 0);
    audient->config.once = false;
    offer(station, (struct entry){.length = 5000, .ordered = true});
    world_run(world, 100 * MILLISECOND);
    ck_assert_uint_eq(audient->disk.published, 1);
    world_run(world, 4 * SECOND);
    ck_assert_uint_eq(station->files.retired, 0);
    world_run(world, 2 * SECOND);
    ck_assert_uint_eq(station->files.delivered, 1);
    world_free(world);
}
END_TEST

START_TEST(files_that_keep_coming_do_not_keep_earlier_ones_from_their_rounds)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, 0, 3);
    for (int i = 0; i < 30; i++) {
        offer(station, (struct entry){.length = 5000, .ordered = true});
        world_run(world, SECOND);
    }
    ck_assert_uint_ge(station->files.delivered, 18);
    ck_assert_uint_le(station->files.delivered, 24);
    world_free(world);
}
END_TEST

START_TEST(a_later_round_is_announced_although_the_file_before_was_withdrawn)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, 0, 2);
    station->config.linger = MINUTE;
    station->config.tuning.loss = 0;
    struct audient *audient = cut_receiver(world, 2 * SECOND, 2 * SECOND);
    audient->loss = 0;
    uint64_t toi = offer(station, (struct entry){.length = 100, .ordered = true});
    offer(station, (struct entry){.kind = ENTRY_DIRECTORY, .ordered = true});
    world_run(world, SECOND);
    sender_withdraw(station->sender, toi, CAUSE_DELETED);
    world_run(world, 5 * SECOND);
    ck_assert_uint_eq(audient->disk.published, 1);
    world_free(world);
}
END_TEST

START_TEST(a_watch_has_no_more_files_under_way_than_a_receiver_can_keep_waiting)
{
    struct world *world = scenario_world(0, true);
    struct station *station = watching_sender(world, MINUTE, 1);
    for (int i = 0; i < 40; i++) {
        for (int n = 0; n < 1000 && (!station->sender || sender_wants_files(station->sender)); n++)
            offer(station, (struct entry){.kind = ENTRY_DIRECTORY, .ordered = true});
        world_run(world, 100 * MILLISECOND);
    }
    ck_assert_uint_eq(station->files.offered, 16384);
    world_free(world);
}
END_TEST

/* A live one, whose chunks are repeated; and one that is read as fast as it is taken. */
START_TEST(a_stream_comes_out_whole)
{
    uint64_t size = _i ? MIB : 5000;
    struct world *world = scenario_world(_i, true);
    struct station *station = sender_for(world, "raptorq", SECOND / 2, 50);
    station->config.linger = SECOND / 2;
    add_cut_receivers(world, SECOND / 2, _i ? 12 * SECOND : 7 * SECOND, UNIT_SCALE(6, 3));
    for (size_t i = 0; i < world->audients.count; i++)
        ((struct audient *)deque_at(&world->audients, i))->config.in_order = true;
    station_start(station);
    for (uint64_t i = 0; i < 60; i++) {
        struct entry chunk = {.kind = ENTRY_CHUNK,
                              .length = size,
                              .tag = 1,
                              .stream_offset = i * size,
                              .ends_stream = i == 59};
        do
            world_run(world, _i ? MILLISECOND : 100 * MILLISECOND);
        while (!sender_wants_files(station->sender));
        offer(station, chunk);
    }
    ck_assert_uint_gt(station_count(station, COUNT_BYTES_SENT), 5 * size);
    sender_end_files(station->sender);
    assert_all_succeed(world, station);
    if (_i)
        ck_assert_double_le(scenario_cost(station, 60 * size), 1.35);
    world_free(world);
}
END_TEST

/* Rounds */

START_TEST(rounds_survive_the_cut_that_is_claimed_for_them_at_no_further_cost)
{
    static const uint64_t sizes[] = {0, 1000, MIB, 5 * MIB};
    struct world *world = scenario_world(_i, true);
    struct station *station = sender_for(world, "raptorq", _i / 4 * 4 * SECOND, 10);
    station->config.rounds = 2 + _i % 2;
    uint64_t cut = outage_survived(&station->config);
    ck_assert_uint_ge(cut, max64(2 * SECOND, station->config.outage));
    add_cut_receivers(world, cut, 2 * cut, 8);
    station_offer_all(station, 1, sizes[_i % 4]);
    assert_all_succeed(world, station);
    ck_assert_uint_le(station_count(station, COUNT_BYTES_SENT),
                      station->config.rounds * (sizes[_i % 4] * 111 / 100 + 50000));
    world_free(world);
}
END_TEST

/* Any mixture */

static uint64_t below(struct world *world, uint64_t limit)
{
    return random_next(&world->random) % limit;
}

static struct station *random_sender(struct world *world)
{
    static const char *const codes[] = {"raptorq", "raptorq", "raptor", "reed-solomon"};
    const char *code = codes[below(world, 4)];
    uint64_t outage = 20 * MILLISECOND << below(world, 8);
    struct station *station = sender_for(world, code, outage, 1 << below(world, 6));
    station->config.rounds = below(world, 4) ? 1 : 2;
    station->config.inp = below(world, 2) * 16;
    station->config.watches = below(world, 2);
    station->config.linger = station->config.watches ? SECOND / 2 : NEVER;
    return station;
}

/* The withdrawn ones are not counted. */
static void count_kept_file(void *context, const struct entry *published)
{
    *(uint64_t *)context += !published->serial;
}

/* Returns whether it has stayed on offer. */
static bool offer_at_random(struct station *station)
{
    struct world *world = station->world;
    uint64_t most = bytes_in(SECOND, station->config.tuning.rate) >> below(world, 8);
    struct entry entry = {.length = below(world, most), .ordered = station->config.watches};
    entry.priority = !below(world, 6);
    entry.serial = !below(world, 6);
    uint64_t toi = offer(station, entry);
    world_run(world, below(world, 2) * below(world, SECOND));
    if (entry.serial)
        sender_withdraw(station->sender, toi, CAUSE_SUPERSEDED);
    return !entry.serial;
}

START_TEST(random_sessions_survive_random_cuts)
{
    enum {
        RECEIVERS = 6
    };
    struct world *world = scenario_world(_i, true);
    struct station *station = random_sender(world);
    uint64_t published[RECEIVERS] = {0};
    for (size_t i = 0; i < RECEIVERS; i++) {
        uint64_t outage = station->config.outage;
        struct audient *audient =
            cut_receiver(world, outage, below(world, 4 * SECOND + 2 * outage));
        audient->config.once = false;
        audient->config.silent = i > 0 || below(world, 2);
        audient->disk.observe = count_kept_file;
        audient->disk.context = &published[i];
    }
    uint64_t kept = 0;
    for (uint64_t left = 1 + below(world, 16); left > 0; left--)
        kept += offer_at_random(station);
    if (!station->config.watches)
        sender_end_files(station->sender);
    ck_assert(world_run_senders(world, 40 * SECOND) ||
              station->files.retired == station->files.offered);
    for (size_t i = 0; i < RECEIVERS; i++)
        ck_assert_uint_eq(published[i], kept);
    world_free(world);
}
END_TEST

/* The receiver */

START_TEST(the_blocks_of_a_window_are_not_all_decoded_ahead_of_the_writes)
{
    struct world *world = scenario_world(0, true);
    struct station *station = sender_for(world, "raptorq", 50 * MILLISECOND, 4000);
    struct audient *audient = scenario_silent(world, LOSS);
    world->batch = 50 * MILLISECOND;
    station_offer_all(station, 1, 40 * MIB);
    uint64_t most = 0;
    for (int i = 0; i < 100 && !audient->disk.published; i++) {
        uint64_t before = audient->disk.decodes;
        world_run(world, world->batch);
        most = max64(most, audient->disk.decodes - before);
    }
    ck_assert_uint_eq(audient->disk.published, 1);
    ck_assert_uint_le(most, 4);
    world_free(world);
}
END_TEST

START_TEST(a_window_is_decoded_when_the_writes_have_caught_up)
{
    struct world *world = scenario_world(0, true);
    struct station *station = sender_for(world, "reed-solomon", 50 * MILLISECOND, 100);
    struct audient *audient = scenario_silent(world, 2 * LOSS);
    station->config.tuning.loss = 2 * LOSS;
    world->batch = SECOND;
    audient_start(audient);
    receiver_set_write_backlog(audient->receiver, 0.5);
    station_offer_all(station, 1, 8 * MIB);
    world_run(world, 5 * SECOND);
    ck_assert_uint_le(audient->disk.decodes, 16);
    receiver_set_write_backlog(audient->receiver, 0);
    assert_all_succeed(world, station);
    world_free(world);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, fifty_megabytes_survive_a_second_anywhere_for_a_fifth_more);
    tcase_add_loop_test(tests, a_file_of_any_length_survives_for_the_cost_of_a_cut_in_each_window,
                        0, UNIT_SCALE(6, 3));
    tcase_add_loop_test(tests, a_rate_that_rises_in_mid_file_is_allowed_for, 0, UNIT_SCALE(2, 1));
    tcase_add_test(tests, a_burst_in_the_late_repair_is_shared_by_the_blocks);
    tcase_add_test(tests, the_blocks_of_a_window_are_encoded_once_and_at_even_intervals);
    tcase_add_test(tests, a_signed_and_sealed_tree_with_priority_survives_byte_for_byte);
    tcase_add_test(tests, every_code_survives);
    tcase_add_test(tests, middling_files_share_a_window);
    tcase_add_test(tests, small_files_go_twice_and_the_link_does_not_wait_for_that);
    tcase_add_test(tests, a_digest_that_comes_after_the_pass_is_announced_twice);
    tcase_add_test(tests, the_end_of_a_session_is_heard_through_a_cut);
    tcase_add_test(tests, a_cut_that_is_longer_than_the_timeouts_ends_nothing);
    tcase_add_test(tests, a_receiver_that_can_ask_waits_for_the_late_repair);
    tcase_add_test(tests, an_expected_receiver_does_not_end_the_pass_for_the_silent);
    tcase_add_loop_test(tests, watched_files_all_arrive_in_order_and_raise_no_alarm, 0, 3);
    tcase_add_test(tests, a_watched_file_is_published_at_once_and_let_go_after_its_last_copy);
    tcase_add_test(tests, files_that_keep_coming_do_not_keep_earlier_ones_from_their_rounds);
    tcase_add_test(tests, a_later_round_is_announced_although_the_file_before_was_withdrawn);
    tcase_add_test(tests, a_watch_has_no_more_files_under_way_than_a_receiver_can_keep_waiting);
    tcase_add_loop_test(tests, a_stream_comes_out_whole, 0, UNIT_SCALE(2, 1));
    tcase_add_loop_test(tests, rounds_survive_the_cut_that_is_claimed_for_them_at_no_further_cost,
                        0, UNIT_SCALE(8, 3));
    tcase_add_loop_test(tests, random_sessions_survive_random_cuts, 0, UNIT_SCALE(24, 6));
    tcase_add_test(tests, a_window_is_decoded_when_the_writes_have_caught_up);
    tcase_add_test(tests, the_blocks_of_a_window_are_not_all_decoded_ahead_of_the_writes);
}
