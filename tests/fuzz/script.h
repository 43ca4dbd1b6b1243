/*
 * The input of the targets that run a whole state machine: a series of datagrams, each after a byte
 * that says what else happens, and its length in two bytes.
 */
#ifndef TESTS_FUZZ_SCRIPT_H
#define TESTS_FUZZ_SCRIPT_H

#include "tests/simulation/world.h"

enum {
    SCRIPT_WAIT =
        0x07, /* so many powers of eight of a microsecond pass first, and ten times that */
    SCRIPT_OTHER_HOST = 0x08,
    SCRIPT_KEEP_CRC = 0x10,
    SCRIPT_HOLD_STORAGE = 0x20, /* it answers nothing in this step */
    SCRIPT_CHOKE = 0x40,
    SCRIPT_DISK_FULL = 0x80,
};

struct script_step {
    uint8_t flags;
    uint64_t wait;
    struct address from;
    size_t size;
    uint8_t datagram[WORLD_MTU];
};

static inline bool script_next(struct reader *reader, struct script_step *step)
{
    step->flags = (uint8_t)read_uint(reader, 1);
    size_t size = read_uint(reader, 2) % sizeof step->datagram;
    struct span bytes = read_span(reader, min64(size, reader->left));
    step->wait = UINT64_C(10) << 3 * (step->flags & SCRIPT_WAIT);
    step->from = (struct address){.ip = {step->flags & SCRIPT_OTHER_HOST}};
    step->size = bytes.size;
    memcpy(step->datagram, bytes.data, bytes.size);
    return !reader->overrun;
}

/* The sender whose reports are fuzzed, with files that take it a moment. */
static inline struct station *script_sender(struct world *world)
{
    struct station *station = world_add_station(world, "raptorq");
    station_expect(station, 2);
    station->config.tuning.rate = 0;
    station->config.timeout = SECOND;
    station->config.max_repair = 2;
    station_offer(station, "empty", 0);
    station_offer_all(station, 3, 9000);
    return station;
}

#endif
