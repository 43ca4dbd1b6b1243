#include "tests/simulation/crowd.h"

#include "tests/simulation/world.h"

enum {
    ETHERNET_HEADER = 14,
    MAX_SECONDS = 600,
};

struct crowd_result crowd_run(uint64_t seed, uint64_t receivers, uint64_t bytes, bool expected)
{
    struct world *world = world_new(seed);
    world->hollow = true;
    world->delay = 50 * MILLISECOND;
    world->batch = 20 * MILLISECOND;
    struct station *station = world_add_station(world, "raptorq");
    station->config.tuning.rate = UINT64_C(200) * MBIT;
    station_expect(station, expected ? receivers : 0);
    for (uint64_t i = 0; i < receivers; i++)
        world_add_audient(world, 0.05)->feedback_loss = 0.05;
    station_offer_all(station, 1, bytes);

    struct crowd_result result = {0};
    uint64_t began = world->now;
    for (int second = 0; second < MAX_SECONDS && !station->finished_at; second++) {
        uint64_t before = world->reports;
        world_run(world, SECOND);
        result.peak_reports = max64(result.peak_reports, world->reports - before);
    }
    for (uint64_t i = 0; i < receivers; i++)
        result.finished += audient_has_all(deque_at(&world->audients, i), station);

    double sent = (double)(world->link_bytes + ETHERNET_HEADER * world->datagrams);
    result.confirmed = station_peers_in(station, PEER_COMPLETE);
    result.seconds =
        (double)((station->finished_at ? station->finished_at : world->now) - began) / SECOND;
    result.wire = sent / (double)bytes;
    result.feedback = (double)(world->report_bytes + ETHERNET_HEADER * world->reports) / sent;
    world_free(world);
    return result;
}
