/* One file to a crowd of receivers that each lose 5%, 50 ms away. Only ESIs travel. */
#ifndef TESTS_SIMULATION_CROWD_H
#define TESTS_SIMULATION_CROWD_H

#include <stdbool.h>
#include <stdint.h>

struct crowd_result {
    uint64_t finished;
    uint64_t confirmed;
    double seconds;
    double wire;           /* bytes sent for each of the file, with Ethernet's headers */
    double feedback;       /* as a share of the bytes sent, likewise */
    uint64_t peak_reports; /* in one second */
};

struct crowd_result crowd_run(uint64_t seed, uint64_t receivers, uint64_t bytes, bool expected);

#endif
