/* The simulated TCP flow behaves as RFC 9438 says that CUBIC does. */
#include <math.h>

#include "tests/simulation/scenario.h"

#define RATE (UINT64_C(20) * MBIT)

static struct world *world_with(uint64_t round_trip, uint64_t rate, uint64_t queue)
{
    struct world *world = scenario_world(0, true);
    world->delay = round_trip / 2;
    world->shared.settings = (struct link_settings){.rate = rate, .queue = queue};
    return world;
}

/* Of RATE, while the world runs for so long. */
static double share_of(struct world *world, const struct flow *flow, uint64_t duration)
{
    uint64_t before = flow->bytes_arrived;
    world_run(world, duration);
    return (double)(flow->bytes_arrived - before) * 8 * SECOND / (double)(duration * RATE);
}

/* Returns the window from before. */
static double run_until_loss(struct world *world, const struct flow *flow)
{
    struct cubic_progress before;
    struct cubic_progress after = cubic_progress(flow->cubic);
    uint64_t end = world->now + MINUTE;
    do {
        before = after;
        world_run(world, MILLISECOND);
        after = cubic_progress(flow->cubic);
    } while (after.reductions == before.reductions && world->now < end);
    return before.window;
}

START_TEST(it_fills_a_link_whose_queue_holds_a_round_trip)
{
    struct world *world = world_with(40 * MILLISECOND, RATE, 100000);
    struct flow *flow = world_add_flow(world, NULL);
    world_run(world, 2 * SECOND);
    ck_assert_double_ge(share_of(world, flow, 20 * SECOND), 0.99);
    struct cubic_progress progress = cubic_progress(flow->cubic);
    ck_assert_uint_ge(progress.reductions, 3);
    ck_assert_uint_eq(progress.timeouts, 0);
    ck_assert_uint_le(world->shared.tally.overflowed, progress.sent / 100);
    world_free(world);
}
END_TEST

START_TEST(after_a_loss_the_window_follows_the_cubic_curve)
{
    struct world *world = world_with(100 * MILLISECOND, RATE, 250000);
    struct flow *flow = world_add_flow(world, NULL);
    world_run(world, 10 * SECOND);

    /* Fast convergence lowers the plateau after a loss that comes below the last. */
    double before = run_until_loss(world, flow);
    double top = run_until_loss(world, flow);
    double plateau = floor(top) < floor(before) ? 0.85 * top : top;
    double k = cbrt((plateau - 0.7 * top) / 0.4);
    world_run(world, 200 * MILLISECOND);
    for (int second = 0; second < 6; second++) {
        double expected = plateau + 0.4 * pow(second - k, 3);
        ck_assert_double_eq_tol(cubic_progress(flow->cubic).window, expected, 0.02 * top);
        world_run(world, SECOND);
    }
    world_free(world);
}
END_TEST

/* RFC 9438, section 5.1, table 2: at a round trip of 10 ms CUBIC's window is Reno's, 1.2 / sqrt(p).
 * The curve alone would give 6 segments. */
START_TEST(on_a_short_path_it_is_as_fast_as_reno)
{
    struct world *world = world_with(10 * MILLISECOND, 0, 0);
    world->shared.settings.loss = 0.001;
    struct flow *flow = world_add_flow(world, NULL);
    world_run(world, 5 * SECOND);
    uint64_t before = cubic_progress(flow->cubic).arrived;
    world_run(world, 40 * SECOND);
    double window = (double)(cubic_progress(flow->cubic).arrived - before) / 4000;
    ck_assert_double_eq_tol(window, 38, 9);
    world_free(world);
}
END_TEST

START_TEST(two_flows_share_a_link_while_both_run)
{
    struct world *world = world_with(40 * MILLISECOND, RATE, 100000);
    struct flow *first = world_add_flow(world, NULL);
    struct flow *second = world_add_flow(world, NULL);
    second->start = world->now + 5 * SECOND;
    second->stop = world->now + 55 * SECOND;
    ck_assert_double_eq(share_of(world, second, 5 * SECOND), 0);
    world_run(world, 20 * SECOND);
    ck_assert_double_eq_tol(share_of(world, first, 30 * SECOND), 0.5, 0.25);
    world_run(world, 5 * SECOND);
    ck_assert_double_ge(share_of(world, first, 5 * SECOND), 0.99);
    world_free(world);
}
END_TEST

START_TEST(it_comes_back_after_a_cut)
{
    struct world *world = world_with(40 * MILLISECOND, RATE, 100000);
    world->shared.settings.outage = 2 * SECOND;
    world->shared.settings.outage_at = world->now + 3 * SECOND;
    struct flow *flow = world_add_flow(world, NULL);
    world_run(world, 9 * SECOND);
    ck_assert_double_ge(share_of(world, flow, SECOND), 0.95);
    ck_assert_uint_ge(cubic_progress(flow->cubic).timeouts, 2);
    ck_assert_uint_le(cubic_progress(flow->cubic).timeouts, 4);
    world_free(world);
}
END_TEST

START_TEST(lost_acknowledgements_and_a_little_reordering_are_not_loss)
{
    struct world *world = world_with(40 * MILLISECOND, RATE, 100000);
    struct audient *host = scenario_silent(world, 0);
    host->up.settings.loss = 0.2;
    host->down.settings.jitter = 5 * MILLISECOND;
    struct flow *flow = world_add_flow(world, host);
    world_run(world, 10 * SECOND);
    ck_assert_double_ge(share_of(world, flow, 10 * SECOND), 0.95);
    world_free(world);
}
END_TEST

START_TEST(an_upload_keeps_the_return_path_full)
{
    struct world *world = world_with(40 * MILLISECOND, 0, 0);
    struct audient *host = scenario_silent(world, 0);
    host->up.settings = (struct link_settings){.rate = RATE / 10, .queue = 100000};
    struct flow *flow = world_add_flow(world, host);
    flow->upload = true;
    world_run(world, 10 * SECOND);
    ck_assert_double_eq_tol(share_of(world, flow, 10 * SECOND), 0.1, 0.001);
    ck_assert_uint_ge(link_backlog(&host->up, world->now), 200 * MILLISECOND);
    world_free(world);
}
END_TEST

void unit_add_tests(TCase *tests)
{
    tcase_add_test(tests, it_fills_a_link_whose_queue_holds_a_round_trip);
    tcase_add_test(tests, after_a_loss_the_window_follows_the_cubic_curve);
    tcase_add_test(tests, on_a_short_path_it_is_as_fast_as_reno);
    tcase_add_test(tests, two_flows_share_a_link_while_both_run);
    tcase_add_test(tests, it_comes_back_after_a_cut);
    tcase_add_test(tests, lost_acknowledgements_and_a_little_reordering_are_not_loss);
    tcase_add_test(tests, an_upload_keeps_the_return_path_full);
}
