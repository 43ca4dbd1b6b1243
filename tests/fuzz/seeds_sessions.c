/* Seeds for the targets that run a state machine, recorded from simulated sessions. */

#include "tests/fuzz/script.h"
#include "tests/fuzz/seeds.h"

enum {
    SCRIPT_SIZE = 12000,
    SMALL_MTU = 576,
    WAIT_A_LITTLE = 3,
};

static void add_step(struct writer *script, const struct flight *flight)
{
    if (script->room - script->size < flight->size + 3)
        return;
    write_uint(script, WAIT_A_LITTLE | (flight->from.ip[15] ? SCRIPT_OTHER_HOST : 0), 1);
    write_uint(script, flight->size, 2);
    write_bytes(script, flight->bytes, flight->size);
}

/* Loses some data, and keeps only one copy of what is repeated. */
static void record_datagram(struct world *world, const struct flight *flight)
{
    struct packet packet;
    insist(lct_read(&packet, (struct span){flight->bytes, flight->size}) == LCT_OK);
    bool is_copy = packet.has_fdt && packet.codepoint == FEC_NO_CODE && packet.sequence % 3;
    if (!is_copy && !(packet.toi && happens(&world->random, 0.2)))
        add_step(world->observer, flight);
}

static void record_report(struct world *world, const struct flight *flight)
{
    add_step(world->observer, flight);
}

static void offer(struct station *station, unsigned variant)
{
    static const enum entry_kind kinds[] = {ENTRY_FILE, ENTRY_CHUNK, ENTRY_BUNDLE};
    station_start(station);
    struct entry entry = {
        .kind = kinds[variant % 3], .path = (char[]){"a"}, .length = 900, .tag = 1};
    entry.digest = variant % 2 ? DIGEST_FOLLOWS : DIGEST_KNOWN;
    sender_files_offer(&station->files, station->sender, entry, 0);
    world_run(station->world, 3 * MILLISECOND);
    sender_set_digest(station->sender, station->files.pending_toi, station->files.pending_sha256);
    uint64_t toi = station_offer(station, variant % 4 ? "b" : "a", 10);
    if (variant % 5 == 0)
        sender_withdraw(station->sender, toi, CAUSE_CHANGED);
    station_offer_all(station, variant % 7 ? 0 : 20, 0);
}

static void save_session(const char *code, unsigned variant)
{
    uint8_t bytes[SCRIPT_SIZE];
    struct writer script = writer_of(bytes, sizeof bytes);
    write_uint(&script, variant % 3, 1);
    struct world *world = world_new(variant);
    world->observe = record_datagram;
    world->observer = &script;
    for (unsigned i = 0; i < (variant % 8 ? 1 : 2); i++) {
        struct station *station = world_add_station(world, code);
        station->config.mtu = variant % 4 == 1 ? SMALL_MTU : WORLD_MTU;
        station->config.inp = 0;
        station->config.tuning.loss = 0.01;
        station->config.outage = variant % 7 == 3 ? 10 * MILLISECOND : 0;
        offer(station, variant);
    }
    world_run(world, SECOND);
    world_free(world);
    seeds_save("receiver", (struct span){bytes, script.size}, (struct span){0});
}

static void save_reports(double loss)
{
    uint8_t bytes[SCRIPT_SIZE];
    struct writer script = writer_of(bytes, sizeof bytes);
    struct world *world = world_new(1);
    world->hollow = true;
    world->delay = MILLISECOND;
    script_sender(world);
    world_add_audient(world, loss);
    world_add_audient(world, loss / 2);
    world->observe_report = record_report;
    world->observer = &script;
    world_run(world, 200 * MILLISECOND);
    world_free(world);
    seeds_save("sender", (struct span){bytes, script.size}, (struct span){0});
}

void seeds_save_sessions(void)
{
    unsigned variant = 0;
    for (size_t i = 0; freshet_code_name_at(i); i++)
        save_session(freshet_code_name_at(i), variant++);
    while (variant < 32)
        save_session("raptorq", variant++);
    for (int tenths = 0; tenths < 8; tenths++)
        save_reports(tenths / 10.0);
}
