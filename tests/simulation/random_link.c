#include "tests/simulation/random_link.h"

#include <math.h>

#include "tests/simulation/world.h"

#define MEASUREMENT (20 * SECOND)

static double up_to(uint64_t *random, double most)
{
    return most * (double)(random_next(random) >> 11) / (double)(UINT64_C(1) << 53);
}

/* Evenly on a logarithmic scale. */
static uint64_t between(uint64_t *random, uint64_t least, uint64_t most)
{
    return (uint64_t)((double)least * exp(up_to(random, log((double)most / (double)least))));
}

static struct link_settings draw_link(uint64_t *random, uint64_t most_rate)
{
    struct link_settings link = {.rate = between(random, MBIT, most_rate)};
    uint64_t buffer = link.rate / 8 * between(random, 2, 500) / 1000;
    *(random_next(random) % 8 ? &link.queue : &link.bucket) = max64(buffer, 8000);
    link.delay = (uint64_t)up_to(random, 300 * MILLISECOND);
    link.jitter = (uint64_t)up_to(random, 50 * MILLISECOND);
    link.ordered = random_next(random) % 2;
    link.loss = up_to(random, 0.1);
    link.burst = random_next(random) % 4 ? 0 : 1 + up_to(random, 9);
    return link;
}

struct random_link_result random_link_run(uint64_t seed, uint64_t most_rate)
{
    uint64_t random = mix64(seed);
    struct link_settings link = draw_link(&random, most_rate);
    struct world *world = world_new(random_next(&random));
    world->hollow = true;
    world->shared.settings = link;
    struct audient *audient = world_add_audient(world, 0);
    audient->up.settings = link;
    audient->clock_drift = up_to(&random, 200) - 100;
    struct station *station = world_add_station(world, "raptorq");
    station_expect(station, 1);
    station->config.tuning.rate = 0;
    station_offer_all(station, 1, link.rate / 8 * 100);

    world_run(world, 10 * SECOND + 20 * (2 * link.delay + link.jitter));
    world->shared.tally = (struct link_tally){0};
    world_run(world, MEASUREMENT);
    const struct link_tally *tally = &world->shared.tally;
    struct random_link_result result = {
        .link = link,
        .given_up = station->notices.count[NOTICE_RECEIVER_FAILED] > 0,
        .use = (double)tally->bytes * 8 * SECOND / MEASUREMENT / (double)link.rate,
        .overflow = (double)tally->overflowed / (double)max64(tally->packets, 1),
    };
    world_free(world);
    return result;
}
