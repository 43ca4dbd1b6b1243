/* What every file of scenarios shares: a fresh world for each test, from the seed of the run. */
#ifndef TESTS_SIMULATION_SCENARIO_H
#define TESTS_SIMULATION_SCENARIO_H

#include "tests/simulation/world.h"
#include "tests/support/unit.h"

#define MINUTE (60 * SECOND)

/* The bytes of a file that a full packet carries. */
#define SYMBOL UINT64_C(1452)

/* `variant` sets the runs of a loop apart. */
static inline struct world *scenario_world(uint64_t variant, bool hollow)
{
    struct world *world = world_new(mix64(unit_seed()) + variant);
    world->hollow = hollow;
    return world;
}

static inline struct audient *scenario_silent(struct world *world, double loss)
{
    struct audient *audient = world_add_audient(world, loss);
    audient->config.silent = true;
    return audient;
}

static inline bool scenario_all_succeeded(const struct world *world, const struct station *station)
{
    for (size_t i = 0; i < world->audients.count; i++) {
        const struct audient *audient = deque_at(&world->audients, i);
        if (!audient->dead &&
            (audient->verdict != VERDICT_COMPLETE || !audient_has_all(audient, station)))
            return false;
    }
    return true;
}

/* The bytes of IP datagrams for each byte of content. */
static inline double scenario_cost(const struct station *station, uint64_t bytes)
{
    return (double)station_count(station, COUNT_BYTES_SENT) / (double)bytes;
}

static inline struct packet scenario_packet(const struct flight *flight)
{
    struct packet packet;
    insist(lct_read(&packet, (struct span){flight->bytes, flight->size}) == LCT_OK);
    return packet;
}

#endif
