#include "tests/simulation/world.h"

#include <inttypes.h>
#include <math.h>

#define STEP MILLISECOND
#define BEGINNING (1000 * SECOND)

enum {
    IP_OVERHEAD = 28
};

struct world *world_new(uint64_t seed)
{
    struct world *world = must(calloc(1, sizeof *world));
    *world = (struct world){.now = BEGINNING, .random = seed, .delay = MILLISECOND, .batch = STEP};
    return world;
}

static void station_free(void *item)
{
    struct station *station = item;
    sender_free(station->sender);
    sender_files_clear(&station->files);
    freshet_code_free(station->code);
    free(station);
}

static void audient_free(void *item)
{
    struct audient *audient = item;
    receiver_free(audient->receiver);
    disk_clear(&audient->disk);
    free(audient);
}

void world_free(struct world *world)
{
    deque_clear(&world->stations, station_free);
    deque_clear(&world->audients, audient_free);
    deque_clear(&world->downstream, free);
    deque_clear(&world->upstream, free);
    free(world);
}

static struct address address_of(uint8_t network, size_t host)
{
    return (struct address){.ip = {[12] = network, [14] = (uint8_t)(host >> 8), (uint8_t)host}};
}

static void station_retire(void *context, void *handle, const struct disposition *dispositions)
{
    sender_files_retire(&((struct station *)context)->files, handle,
                        fate_is_delivered(dispositions->fate));
}

static const struct entry *no_member(void *context, void *handle, size_t index)
{
    (void)context, (void)handle, (void)index;
    return NULL;
}

struct station *world_add_station(struct world *world, const char *code)
{
    struct station *station = must(calloc(1, sizeof *station));
    insist(freshet_code_new(&station->code, code) == FRESHET_OK);
    station->world = world;
    station->retire = station_retire;
    station->member = no_member;
    station->address = address_of(1, world->stations.count);
    station->files = (struct sender_files){.hollow = world->hollow, .code = station->code};
    station->config = (struct sender_config){
        .seed = random_next(&world->random),
        .tsi = (uint32_t)random_next(&world->random),
        .code = station->code,
        .mtu = WORLD_MTU,
        .ip_overhead = IP_OVERHEAD,
        .tuning = {UINT64_C(100) * MBIT, MBIT, UINT64_C(100000) * MBIT, 0.05},
        .inp = 16,
        .rounds = 1,
        .max_repair = 16,
        .timeout = 30 * SECOND,
        .linger = NEVER,
    };
    insist(deque_push(&world->stations, station));
    return station;
}

struct audient *world_add_audient(struct world *world, double loss)
{
    struct audient *audient = must(calloc(1, sizeof *audient));
    audient->world = world;
    audient->address = address_of(2, world->audients.count);
    audient->random = random_next(&world->random);
    audient->loss = loss;
    audient->disk = (struct disk){.hollow = world->hollow, .random = random_next(&world->random)};
    audient->config = (struct receiver_config){
        .seed = random_next(&world->random),
        .name = "host",
        .directory_id = 1,
        .started = world->now,
        .tsi = ANY_TSI,
        .timeout = 30 * SECOND,
        .once = true,
        .limits = {64, 65536, 4 * MIB, 16, UINT64_C(1) << 44, {4095, 128}, 96 * MIB},
    };
    insist(deque_push(&world->audients, audient));
    return audient;
}

static void note(struct notices *notices, const struct notice *notice)
{
    notices->count[notice->kind]++;
    notices->why[notice->kind] = notice->why;
}

static void station_notice(void *context, const struct notice *notice)
{
    note(&((struct station *)context)->notices, notice);
}

static void audient_notice(void *context, const struct notice *notice)
{
    note(&((struct audient *)context)->notices, notice);
}

static void station_fill(void *context, struct stripe *stripe)
{
    sender_files_fill(&((struct station *)context)->files, stripe);
}

void station_start(struct station *station)
{
    struct sender_host host = {.context = station,
                               .fill = station_fill,
                               .retire = station->retire,
                               .offer_again = station->offer_again,
                               .member = station->member,
                               .notice = station_notice};
    if (!station->sender)
        station->sender = must(sender_new(&station->config, &host, station->world->now));
}

static struct flight *flight_new(struct address from, struct span datagram, uint64_t arrival)
{
    struct flight *flight = must(malloc(sizeof *flight + datagram.size));
    *flight = (struct flight){.arrival = arrival, .from = from, .size = datagram.size};
    memcpy(flight->bytes, datagram.data, datagram.size);
    return flight;
}

static void audient_send(void *context, const struct address *to, struct span datagram)
{
    struct audient *audient = context;
    struct world *world = audient->world;
    audient->bytes_reported += datagram.size;
    world->reports++;
    world->report_bytes += datagram.size + IP_OVERHEAD;
    if (happens(&audient->random, audient->feedback_loss))
        return;
    struct flight *flight = flight_new(audient->address, datagram, world->now + world->delay);
    flight->to = *to;
    insist(deque_push(&world->upstream, flight));
}

void audient_start(struct audient *audient)
{
    struct receiver_host host = {disk_storage(&audient->disk), audient->origin, audient,
                                 audient_send, .notice = audient_notice};
    if (!audient->receiver)
        audient->receiver = must(receiver_new(&audient->config, &host));
}

void audient_restart(struct audient *audient, bool killed)
{
    audient_start(audient);
    if (!killed)
        receiver_stop(audient->receiver, audient->world->now);
    size_t size;
    uint8_t *history = must(history_store(receiver_history(audient->receiver), &size));
    receiver_free(audient->receiver);

    audient->receiver = NULL;
    audient->verdict = VERDICT_PENDING;
    audient->notices = (struct notices){0};
    audient->config.seed = random_next(&audient->random);
    audient->config.started = audient->world->now + 10 * STEP;
    audient_start(audient);
    insist(!size || history_load(receiver_history(audient->receiver),
                                 (struct span){history, size}) == HISTORY_LOADED);
    free(history);
    audient->dead = true;
    world_run(audient->world, 10 * STEP);
    audient->dead = false;
}

uint64_t station_offer(struct station *station, const char *path, uint64_t size)
{
    station_start(station);
    return sender_files_offer(&station->files, station->sender,
                              (struct entry){.path = (char *)path, .length = size}, 0);
}

void station_offer_all(struct station *station, uint64_t count, uint64_t size)
{
    station_start(station);
    for (uint64_t i = 0; i < count; i++) {
        char path[32];
        snprintf(path, sizeof path, "file%" PRIu64, i);
        station_offer(station, path, size);
    }
    sender_end_files(station->sender);
}

void station_expect(struct station *station, uint64_t count)
{
    station->config.expect_count = count;
    station->config.tuning.loss = 0;
}

static void transmit(struct station *station, struct span datagram)
{
    struct world *world = station->world;
    struct flight *flight = flight_new(station->address, datagram, world->now + world->delay);
    flight->index = world->datagrams++;
    if (world->observe)
        world->observe(world, flight);

    if (world->link_rate) {
        double start = fmax(world->link_free_at, (double)world->now);
        if (start > (double)(world->now + world->link_queue)) {
            world->link_drops++;
            free(flight);
            return;
        }
        double bits = (double)(datagram.size + IP_OVERHEAD) * 8;
        world->link_free_at = start + bits * SECOND / (double)world->link_rate;
        flight->arrival = (uint64_t)world->link_free_at + world->delay;
    }
    world->link_bytes += datagram.size + IP_OVERHEAD;
    insist(deque_push(&world->downstream, flight));
}

/* Like the daemon, it runs the sender only when its deadline has come. */
static void step_station(struct station *station)
{
    struct world *world = station->world;
    station_start(station);
    if (station->stopped || station->finished_at)
        return;
    sender_files_work(&station->files, station->sender);
    while (sender_deadline(station->sender) <= world->now) {
        uint8_t datagram[WORLD_MTU - IP_OVERHEAD];
        size_t size = sender_next(station->sender, world->now, datagram);
        if (size)
            transmit(station, (struct span){datagram, size});
        sender_files_work(&station->files, station->sender);
    }
    if (sender_finished(station->sender))
        station->finished_at = world->now;
}

static void deliver_feedback(struct world *world)
{
    for (struct flight *flight;
         (flight = deque_at(&world->upstream, 0)) && flight->arrival <= world->now;) {
        const struct station *station = deque_at(&world->stations, flight->to.ip[15]);
        if (flight->to.ip[12] == 1 && station && !station->stopped)
            sender_input(station->sender, flight->arrival, &flight->from, flight->bytes,
                         flight->size);
        free(deque_remove(&world->upstream, 0));
    }
}

static void deliver(struct audient *audient, struct flight *flight)
{
    if (happens(&audient->random, audient->loss))
        return;
    if (flight->index >= audient->outage.first && flight->index < audient->outage.end)
        return;
    if (audient->filter && !audient->filter(audient, flight))
        return;
    if (!audient->tamper && !audient->config.seal) {
        receiver_input(audient->receiver, flight->arrival, &flight->from, flight->bytes,
                       flight->size);
        return;
    }
    uint8_t copy[WORLD_MTU];
    memcpy(copy, flight->bytes, flight->size);
    if (audient->tamper)
        audient->tamper(audient, flight, copy);
    receiver_input(audient->receiver, flight->arrival, &flight->from, copy, flight->size);
}

static void step_audient(struct audient *audient, size_t arrived)
{
    struct world *world = audient->world;
    audient_start(audient);
    if (audient->dead || audient->verdict != VERDICT_PENDING)
        return;
    uint64_t published = audient->disk.published;
    bool stirred = disk_work(&audient->disk);
    for (size_t i = 0; i < arrived; i++)
        deliver(audient, deque_at(&world->downstream, i));
    if (!stirred && !arrived && world->now < audient->deadline)
        return;

    receiver_set_pressure(audient->receiver, 0, audient->backlog);
    audient->deadline = receiver_tick(audient->receiver, world->now);
    audient->verdict = receiver_verdict(audient->receiver);
    audient->verdict_at = world->now;
    if (audient->verdict != VERDICT_PENDING)
        receiver_stop(audient->receiver, world->now);
    if (audient->disk.published != published)
        audient->published_at = world->now;
}

static void step(struct world *world)
{
    deliver_feedback(world);
    for (size_t i = 0; i < world->stations.count; i++)
        step_station(deque_at(&world->stations, i));

    if (world->now % world->batch == 0) {
        size_t arrived = 0;
        for (const struct flight *flight;
             (flight = deque_at(&world->downstream, arrived)) && flight->arrival <= world->now;)
            arrived++;
        for (size_t i = 0; i < world->audients.count; i++)
            step_audient(deque_at(&world->audients, i), arrived);
        while (arrived--)
            free(deque_remove(&world->downstream, 0));
    }
    world->now += STEP;
}

void world_run(struct world *world, uint64_t duration)
{
    for (uint64_t end = world->now + duration; world->now < end;)
        step(world);
}

static bool senders_are_done(const struct world *world)
{
    for (size_t i = 0; i < world->stations.count; i++) {
        const struct station *station = deque_at(&world->stations, i);
        if (!station->stopped && !station->finished_at)
            return false;
    }
    return true;
}

static bool receivers_are_done(const struct world *world)
{
    for (size_t i = 0; i < world->audients.count; i++) {
        const struct audient *audient = deque_at(&world->audients, i);
        if (!audient->dead && audient->verdict == VERDICT_PENDING)
            return false;
    }
    return true;
}

static bool run_until(struct world *world, bool (*done)(const struct world *world), uint64_t limit)
{
    for (uint64_t end = world->now + limit; !done(world) && world->now < end;)
        step(world);
    return done(world);
}

bool world_run_senders(struct world *world, uint64_t limit)
{
    return run_until(world, senders_are_done, limit);
}

bool world_run_receivers(struct world *world, uint64_t limit)
{
    return run_until(world, receivers_are_done, limit);
}

bool world_run_all(struct world *world, uint64_t limit)
{
    uint64_t end = world->now + limit;
    return world_run_senders(world, limit) && world_run_receivers(world, end - world->now);
}

uint64_t station_count(const struct station *station, enum counter counter)
{
    struct sender_progress progress;
    sender_progress(station->sender, &progress);
    return progress.counters[counter];
}

uint64_t audient_count(const struct audient *audient, enum counter counter)
{
    struct receiver_progress progress;
    receiver_progress(audient->receiver, &progress);
    return progress.counters[counter];
}

static void tally_peer(void *context, const struct peer_progress *peer)
{
    ((uint64_t *)context)[peer->state]++;
}

uint64_t station_peers_in(const struct station *station, enum peer_state state)
{
    uint64_t tally[PEER_SLOW + 1] = {0};
    sender_visit_peers(station->sender, tally_peer, tally);
    return tally[state];
}

bool station_succeeded(const struct station *station)
{
    struct sender_progress progress;
    sender_progress(station->sender, &progress);
    return station->finished_at && progress.expectation_met;
}

bool audient_has_all(const struct audient *audient, const struct station *station)
{
    return audient->disk.published == station->files.offered &&
           audient->disk.contents == station->files.contents;
}
