/*
 * The senders and receivers that ship, on a simulated clock and network. A seed decides everything,
 * so any failure can be replayed.
 *
 * Add stations (senders) and audients (receivers), adjust their `config`, start them, and run the
 * world. Each link has `settings`, and until they are given takes no time and loses nothing:
 *
 *   stations -> shared -> `delay` -+-> down -> audient -> up -> `delay` -> stations
 *                                  +-> down -> audient -> up ...
 */
#ifndef TESTS_SIMULATION_WORLD_H
#define TESTS_SIMULATION_WORLD_H

#include "proto/lct.h"
#include "proto/receive/receiver.h"
#include "tests/simulation/cubic.h"
#include "tests/simulation/disk.h"
#include "tests/simulation/flight.h"
#include "tests/simulation/link.h"
#include "tests/simulation/must.h"
#include "tests/simulation/sender_files.h"

enum {
    NOTICE_KINDS = NOTICE_INP_RAISED + 1,
    MBIT = 1000000,
    WORLD_MTU = 1500,
};

struct notices {
    uint64_t count[NOTICE_KINDS];
    const char *why[NOTICE_KINDS]; /* the latest */
};

struct station {
    struct world *world;
    struct address address;
    struct sender_config config;
    struct freshet_code *code;
    struct sender *sender;
    struct sender_files files;

    /* Replace these for files that are not offered through `files`. */
    void (*retire)(void *context, void *handle, const struct disposition *dispositions);
    const struct entry *(*member)(void *context, void *handle, size_t index);
    void (*offer_again)(void *context);

    struct notices notices;
    bool stopped;
    uint64_t finished_at;
};

struct audient {
    struct world *world;
    struct address address;
    struct receiver_config config;
    struct origin origin;
    struct receiver *receiver;
    struct disk disk;
    struct notices notices;
    uint64_t random;
    uint64_t deadline;

    struct link down; /* its port, which keeps no tally while it is ideal */
    struct link up;
    struct flight_queue arriving;

    /* Its clock is so far ahead of the world's, and gains so many parts in a million. Set them
     * before it starts. The world's begins at 1000 s. */
    int64_t clock_offset;
    double clock_drift;

    double loss;
    double feedback_loss; /* 1 behind a diode */
    double backlog;
    bool dead;

    struct interval outage; /* of the flights, by index, that it misses */

    /* The first returns false to drop a datagram; the second changes a copy of it. */
    bool (*filter)(const struct audient *audient, const struct flight *flight);
    void (*tamper)(struct audient *audient, const struct flight *flight, uint8_t *bytes);
    uint64_t parameter; /* for those functions */

    enum verdict verdict;
    uint64_t verdict_at;
    uint64_t published_at; /* of the latest file */
    uint64_t bytes_reported;
    uint64_t bytes_arrived; /* through its port from the stations, with IP and UDP headers */
};

/* A TCP connection between the stations' side and an audient's host. It needs a `batch` of 1 ms. */
struct flow {
    struct audient *audient; /* NULL for another host, which has only the shared link in common */
    bool upload;             /* from that host; else to it */
    uint64_t start;
    uint64_t stop;
    uint64_t delay; /* added to its round trip */
    struct cubic *cubic;
    uint64_t bytes_arrived; /* with IP and TCP headers */
};

struct world {
    uint64_t now;
    uint64_t random;

    /* The content of files is not made, coded, carried, stored or hashed. */
    bool hollow;

    uint64_t delay; /* each way */
    uint64_t batch; /* how long receivers let datagrams gather */
    struct link shared;

    /* If there is a rate, these set the shared link's rate and, by the longest wait, its queue. */
    uint64_t link_rate;
    uint64_t link_queue;

    /* Of the stations' datagrams: what got past the shared link's queue, and how many did not. */
    uint64_t link_bytes;
    uint64_t link_drops;

    /* They see every datagram that a sender sends, and every one that a receiver does. */
    void (*observe)(struct world *world, const struct flight *flight);
    void (*observe_report)(struct world *world, const struct flight *flight);
    void *observer;

    struct deque stations;
    struct deque audients;
    struct deque flows;
    struct flight_queue downstream;
    struct flight_queue upstream;
    struct deque arrived; /* from downstream, in this step */
    uint64_t datagrams;
    uint64_t reports;
    uint64_t report_bytes; /* with IP and UDP headers */
};

struct world *world_new(uint64_t seed);
void world_free(struct world *world);

/* With the program's defaults, but 100 Mbit/s; and a receiver that runs once. */
struct station *world_add_station(struct world *world, const char *code);
struct audient *world_add_audient(struct world *world, double loss);

/* It downloads from now on, and for ever. */
struct flow *world_add_flow(struct world *world, struct audient *audient);

/* The world starts those that have not been started when it runs. */
void station_start(struct station *station);
void audient_start(struct audient *audient);

/* A new process takes over the disk and the history. The old one was killed, or could take leave.
 */
void audient_restart(struct audient *audient, bool killed);

uint64_t station_offer(struct station *station, const char *path, uint64_t size);

/* Offers so many files of one size, and no more after them. */
void station_offer_all(struct station *station, uint64_t count, uint64_t size);

/* Expects confirmations, and so adds no repair unasked. */
void station_expect(struct station *station, uint64_t count);

void world_run(struct world *world, uint64_t duration);

/* Until all senders have finished, or all receivers have a verdict; or both. False if the time runs
 * out first. */
bool world_run_senders(struct world *world, uint64_t limit);
bool world_run_receivers(struct world *world, uint64_t limit);
bool world_run_all(struct world *world, uint64_t limit);

/* What the audient's clock shows at this time of the world's. */
uint64_t audient_clock(const struct audient *audient, uint64_t time);

uint64_t station_count(const struct station *station, enum counter counter);
uint64_t audient_count(const struct audient *audient, enum counter counter);
uint64_t station_peers_in(const struct station *station, enum peer_state state);
bool station_succeeded(const struct station *station);

/* It has published exactly what the station has offered. */
bool audient_has_all(const struct audient *audient, const struct station *station);

#endif
