/*
 * One direction of a link, as `lan impair` makes it. It holds no packets: it is told of each one,
 * and says when that will arrive. All zeros is a link that takes no time and loses nothing.
 */
#ifndef TESTS_SIMULATION_LINK_H
#define TESTS_SIMULATION_LINK_H

#include <stdbool.h>
#include <stddef.h>

#include "proto/base.h"
#include "proto/deque.h"

/* A packet meets them in this order. */
struct link_settings {
    uint64_t rate;     /* bits a second; 0 for no limit */
    uint64_t overhead; /* bytes that each packet takes beyond its size, such as Ethernet's 14 */
    uint64_t queue;    /* the bytes that may wait for the rate, the packet's own included */
    uint64_t bucket;   /* the bytes that may pass at once after a rest; with no queue, a policer */

    uint64_t outage; /* everything is lost for so long, */
    uint64_t outage_at;
    uint64_t outage_every; /* and again, unless this is 0 */

    double loss;  /* from 0 to 1 */
    double burst; /* the mean length of a run of losses (Gilbert-Elliott); 0 for independent ones */

    uint64_t delay;
    uint64_t jitter; /* a packet waits up to this much longer, */
    double punctual; /* except for this share of them */
    bool ordered;    /* later packets wait behind it, and else overtake it */
};

struct link_tally {
    uint64_t packets; /* that were offered */
    uint64_t overflowed;
    uint64_t lost_in_outages;
    uint64_t lost;
    uint64_t bytes; /* that got past the queue, without overhead */
};

struct link {
    /* These three may be written at any time. */
    struct link_settings settings;
    struct link_tally tally;
    uint64_t random;

    struct deque changes;
    double busy_until;
    uint64_t last_arrival;
    bool used;
    bool losing;
};

void link_clear(struct link *link);

/* A new route, for the packets that enter from `at` on. Those under way keep their times, and so
 * may be overtaken. Changes are given in their order. */
void link_change(struct link *link, uint64_t at, struct link_settings settings);

/* Returns when a packet that enters now arrives, or NEVER. */
uint64_t link_carry(struct link *link, uint64_t now, size_t size);

/* It takes no time and loses nothing, now and for good. */
bool link_is_ideal(const struct link *link);

/* How long the queue takes to drain. */
uint64_t link_backlog(const struct link *link, uint64_t now);

#endif
