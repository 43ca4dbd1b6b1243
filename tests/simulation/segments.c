/* RaptorQ's limits are lowered here, so that a file of modest size needs several objects. */
#include "tests/simulation/scenario.h"

enum {
    MAX_BLOCKS = 3,
    MAX_K = 50,
};

static const struct scheme *lowered(const struct scheme *scheme)
{
    static struct scheme raptorq;
    if (!scheme || scheme->encoding_id != FEC_RAPTORQ)
        return scheme;
    raptorq = *scheme;
    raptorq.max_blocks = MAX_BLOCKS;
    raptorq.max_k = MAX_K;
    return &raptorq;
}

/* NOLINTBEGIN(bugprone-reserved-identifier, readability-identifier-naming) */
const struct scheme *__real_scheme_by_name(const char *name);
const struct scheme *__real_scheme_by_id(uint8_t encoding_id, uint16_t instance_id);
const struct scheme *__wrap_scheme_by_name(const char *name);
const struct scheme *__wrap_scheme_by_id(uint8_t encoding_id, uint16_t instance_id);

const struct scheme *__wrap_scheme_by_name(const char *name)
{
    return lowered(__real_scheme_by_name(name));
}

const struct scheme *__wrap_scheme_by_id(uint8_t encoding_id, uint16_t instance_id)
{
    return lowered(__real_scheme_by_id(encoding_id, instance_id));
}
/* NOLINTEND(bugprone-reserved-identifier, readability-identifier-naming) */

static void note_highest_toi(struct world *world, const struct flight *flight)
{
    uint64_t *highest = world->observer;
    *highest = max64(*highest, scenario_packet(flight).toi);
}

/* The third time also through a cut. */
START_TEST(a_file_in_segments_arrives_through_loss_with_and_without_feedback)
{
    struct world *world = scenario_world(_i, false);
    uint64_t highest_toi = 0;
    world->observe = note_highest_toi;
    world->observer = &highest_toi;
    struct station *station = world_add_station(world, "raptorq");
    station->config.tuning.loss = 0.1;
    if (_i == 1)
        station_expect(station, 1);
    struct audient *audient = world_add_audient(world, 0.1);
    audient->config.silent = _i != 1;
    if (_i == 2) {
        station->config.outage = audient->down.settings.outage = 20 * MILLISECOND;
        audient->down.settings.outage_at = world->now + 30 * MILLISECOND;
    }
    station_offer(station, "large", (3 * MAX_BLOCKS + 1) * MAX_K * SYMBOL - 1);
    station_offer_all(station, 1, SYMBOL);
    ck_assert(world_run_all(world, MINUTE) && scenario_all_succeeded(world, station));
    ck_assert_uint_eq(highest_toi, 5);
    world_free(world);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_file_in_segments_arrives_through_loss_with_and_without_feedback, 0,
                        3);
}
