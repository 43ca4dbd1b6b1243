#include "tests/simulation/world.h"

#include <inttypes.h>

#define STEP MILLISECOND
#define BEGINNING (1000 * SECOND)

enum {
    IP_OVERHEAD = 28,
    MAX_PAYLOAD_ID = 8,
};

struct world *world_new(uint64_t seed)
{
    struct world *world = must(calloc(1, sizeof *world));
    *world = (struct world){.now = BEGINNING, .random = seed, .delay = MILLISECOND, .batch = STEP};
    world->shared.random = mix64(seed + 1);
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
    link_clear(&audient->down);
    link_clear(&audient->up);
    flight_queue_clear(&audient->arriving);
    free(audient);
}

static void flow_free(void *item)
{
    struct flow *flow = item;
    cubic_free(flow->cubic);
    free(flow);
}

void world_free(struct world *world)
{
    deque_clear(&world->stations, station_free);
    deque_clear(&world->audients, audient_free);
    deque_clear(&world->flows, flow_free);
    deque_clear(&world->arrived, NULL);
    flight_queue_clear(&world->downstream);
    flight_queue_clear(&world->upstream);
    link_clear(&world->shared);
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
    audient->down.random = mix64(audient->random + 1);
    audient->up.random = mix64(audient->random + 2);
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

struct flow *world_add_flow(struct world *world, struct audient *audient)
{
    struct flow *flow = must(malloc(sizeof *flow));
    *flow = (struct flow){audient, .start = world->now, .stop = NEVER, .cubic = cubic_new()};
    insist(deque_push(&world->flows, flow));
    return flow;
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

static uint64_t later_by(uint64_t time, uint64_t delay)
{
    return time == NEVER ? NEVER : time + delay;
}

static void send_down(struct world *world, struct flight *flight, uint64_t when)
{
    uint64_t arrival = link_carry(&world->shared, when, flight->size + IP_OVERHEAD);
    flight_queue_add(&world->downstream, flight, later_by(arrival, world->delay));
}

static void send_up(struct world *world, struct audient *audient, struct flight *flight,
                    uint64_t when)
{
    uint64_t arrival = audient ? link_carry(&audient->up, when, flight->size + IP_OVERHEAD) : when;
    uint64_t delay = world->delay + (flight->flow ? flight->flow->delay : 0);
    flight_queue_add(&world->upstream, flight, later_by(arrival, delay));
}

static void flow_send(struct world *world, struct flow *flow, bool is_data, uint64_t number,
                      uint64_t when)
{
    struct flight *flight = must(malloc(sizeof *flight));
    size_t size = is_data ? CUBIC_SEGMENT_SIZE : CUBIC_ACK_SIZE;
    *flight = (struct flight){.flow = flow, .index = number, .size = size - IP_OVERHEAD};
    if (is_data == flow->upload)
        send_up(world, flow->audient, flight, when);
    else
        send_down(world, flight, when);
}

static void step_flow(struct world *world, struct flow *flow, uint64_t when)
{
    if (when < flow->start || when >= flow->stop)
        return;
    for (uint64_t segment; (segment = cubic_next(flow->cubic, when));)
        flow_send(world, flow, true, segment, when);
}

/* The kernel answers at once, so a flow does not wait for the world's next step. */
static void deliver_segment(struct world *world, const struct flight *flight)
{
    struct flow *flow = flight->flow;
    if (flight->size + IP_OVERHEAD == CUBIC_ACK_SIZE) {
        cubic_acknowledge(flow->cubic, flight->arrival, flight->index);
        step_flow(world, flow, flight->arrival);
        return;
    }
    flow->bytes_arrived += CUBIC_SEGMENT_SIZE;
    uint64_t acknowledgement = cubic_receive(flow->cubic, flight->index);
    if (acknowledgement)
        flow_send(world, flow, false, acknowledgement, flight->arrival);
}

uint64_t audient_clock(const struct audient *audient, uint64_t time)
{
    uint64_t shown = time + (uint64_t)audient->clock_offset;
    if (audient->clock_drift == 0)
        return shown;
    double gained = (double)(int64_t)(time - BEGINNING) * audient->clock_drift * 1e-6;
    return shown + (uint64_t)(int64_t)gained;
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
    struct flight *flight = flight_new(audient->address, datagram, datagram.size);
    flight->to = *to;
    if (world->observe_report)
        world->observe_report(world, flight);
    send_up(world, audient, flight, world->now);
}

void audient_start(struct audient *audient)
{
    if (audient->receiver)
        return;
    struct receiver_host host = {disk_storage(&audient->disk), audient->origin, audient,
                                 audient_send, .notice = audient_notice};
    struct receiver_config config = audient->config;
    config.started = audient_clock(audient, config.started);
    audient->receiver = must(receiver_new(&config, &host));
}

void audient_restart(struct audient *audient, bool killed)
{
    audient_start(audient);
    if (!killed)
        receiver_stop(audient->receiver, audient_clock(audient, audient->world->now));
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

/* A hollow world leaves out the symbols of files. */
static size_t bytes_of_interest(const struct station *station, struct span datagram)
{
    struct packet packet;
    if (!station->world->hollow || station->config.seal || lct_read(&packet, datagram) != LCT_OK ||
        !packet.toi || packet.checked)
        return datagram.size;
    return min64(datagram.size, datagram.size - packet.body.size + MAX_PAYLOAD_ID);
}

static void transmit(struct station *station, struct span datagram)
{
    struct world *world = station->world;
    struct flight *flight =
        flight_new(station->address, datagram, bytes_of_interest(station, datagram));
    flight->index = world->datagrams++;
    if (world->observe)
        world->observe(world, flight);

    struct link_tally before = world->shared.tally;
    send_down(world, flight, world->now);
    world->link_bytes += world->shared.tally.bytes - before.bytes;
    world->link_drops += world->shared.tally.overflowed - before.overflowed;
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

static void deliver_upstream(struct world *world)
{
    for (struct flight *flight; (flight = flight_queue_take(&world->upstream, world->now));) {
        const struct station *station = deque_at(&world->stations, flight->to.ip[15]);
        if (flight->flow)
            deliver_segment(world, flight);
        else if (flight->to.ip[12] == 1 && station && !station->stopped)
            sender_input(station->sender, flight->arrival, &flight->from, flight->bytes,
                         flight->size);
        free(flight);
    }
}

static bool is_listening(const struct audient *audient)
{
    return !audient->dead && audient->verdict == VERDICT_PENDING;
}

static void deliver_datagram(struct audient *audient, struct flight *flight)
{
    audient->bytes_arrived += flight->size + IP_OVERHEAD;
    if (!is_listening(audient) || happens(&audient->random, audient->loss))
        return;
    if (flight->index >= audient->outage.first && flight->index < audient->outage.end)
        return;
    if (audient->filter && !audient->filter(audient, flight))
        return;
    uint64_t arrival = audient_clock(audient, flight->arrival);
    if (!audient->tamper && !audient->config.seal) {
        receiver_input(audient->receiver, arrival, &flight->from, flight->bytes, flight->size);
        return;
    }
    uint8_t copy[WORLD_MTU];
    memcpy(copy, flight->bytes, flight->size);
    if (audient->tamper)
        audient->tamper(audient, flight, copy);
    receiver_input(audient->receiver, arrival, &flight->from, copy, flight->size);
}

static void deliver(struct audient *audient, struct flight *flight)
{
    if (flight->flow)
        deliver_segment(audient->world, flight);
    else
        deliver_datagram(audient, flight);
}

/* Passes this step's flights through the audient's port. Returns whether any datagram came out. */
static bool deliver_through_port(struct audient *audient)
{
    struct world *world = audient->world;
    uint64_t before = audient->bytes_arrived;
    bool is_direct = link_is_ideal(&audient->down) && flight_queue_is_empty(&audient->arriving);
    for (size_t i = 0; i < world->arrived.count; i++) {
        struct flight *flight = deque_at(&world->arrived, i);
        if (flight->flow && flight->flow->audient != audient)
            continue;
        if (is_direct) {
            deliver(audient, flight);
            continue;
        }
        uint64_t arrival = link_carry(&audient->down, flight->arrival, flight->size + IP_OVERHEAD);
        if (arrival != NEVER)
            flight_queue_add(&audient->arriving, flight_copy(flight), arrival);
    }
    for (struct flight *flight; (flight = flight_queue_take(&audient->arriving, world->now));) {
        deliver(audient, flight);
        free(flight);
    }
    return audient->bytes_arrived != before;
}

static void step_audient(struct audient *audient)
{
    struct world *world = audient->world;
    audient_start(audient);
    uint64_t published = audient->disk.published;
    bool stirred = is_listening(audient) && disk_work(&audient->disk);
    stirred |= deliver_through_port(audient);
    uint64_t clock = audient_clock(audient, world->now);
    if (!is_listening(audient) || (!stirred && clock < audient->deadline))
        return;

    receiver_set_pressure(audient->receiver, 0, audient->backlog);
    audient->deadline = receiver_tick(audient->receiver, clock);
    audient->verdict = receiver_verdict(audient->receiver);
    audient->verdict_at = world->now;
    if (audient->verdict != VERDICT_PENDING)
        receiver_stop(audient->receiver, clock);
    if (audient->disk.published != published)
        audient->published_at = world->now;
}

/* Each audient takes all of a step's flights in turn, which keeps its state in the cache. */
static void deliver_downstream(struct world *world)
{
    for (struct flight *flight; (flight = flight_queue_take(&world->downstream, world->now));)
        insist(deque_push(&world->arrived, flight));
    for (size_t i = 0; i < world->audients.count; i++)
        step_audient(deque_at(&world->audients, i));
    while (world->arrived.count) {
        struct flight *flight = deque_remove(&world->arrived, 0);
        if (flight->flow && !flight->flow->audient)
            deliver_segment(world, flight);
        free(flight);
    }
}

static void step(struct world *world)
{
    if (world->link_rate) {
        world->shared.settings.rate = world->link_rate;
        world->shared.settings.queue =
            world->link_rate / 8 * world->link_queue / SECOND + WORLD_MTU;
    }
    deliver_upstream(world);
    for (size_t i = 0; i < world->stations.count; i++)
        step_station(deque_at(&world->stations, i));
    if (world->now % world->batch == 0)
        deliver_downstream(world);
    for (size_t i = 0; i < world->flows.count; i++)
        step_flow(world, deque_at(&world->flows, i), world->now);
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
        if (is_listening(deque_at(&world->audients, i)))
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
