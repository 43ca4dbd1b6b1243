/* The automatic rate on a link drawn from a seed: 1 Mbit/s and up, 0 to 300 ms each way, up to
 * 50 ms of jitter on both ways, up to 10% loss, and a queue of 2 to 500 ms or a policer. */
#ifndef TESTS_SIMULATION_RANDOM_LINK_H
#define TESTS_SIMULATION_RANDOM_LINK_H

#include "tests/simulation/link.h"

struct random_link_result {
    struct link_settings link;
    bool given_up;

    /* Of 20 s that begin after 10 s and 20 round trips. */
    double use;      /* the share of the link's rate */
    double overflow; /* the share of the datagrams that found no room */
};

struct random_link_result random_link_run(uint64_t seed, uint64_t most_rate);

#endif
