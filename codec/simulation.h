/*
 * Seeded trials of the shipped planner. It is no part of the installed library.
 *
 * A trial gives a decoder K symbols in random order, and then one more at a time until it decodes.
 * Equal settings give equal results.
 */
#ifndef CODEC_SIMULATION_H
#define CODEC_SIMULATION_H

#include "codec/codes/draw.h"
#include "codec/solver.h"

struct simulation_settings {
    const struct freshet_code *code;
    uint32_t k;
    uint32_t first; /* symbols come from this many ESIs, at least K; 0 for all */
    uint64_t seed;
    struct solver_options solver;
};

struct simulation {
    struct simulation_settings settings; /* with `first` filled in */
    uint32_t max_extra;                  /* a trial is given up beyond K plus this many symbols */

    uint64_t trials;
    uint64_t given_up;
    uint64_t extra_sum;     /* symbols beyond K, in the trials that decoded */
    uint64_t inactivations; /* in all trials */
    uint64_t *failures;     /* [a]: trials that K + a symbols did not decode, up to max_extra */

    struct freshet_decoder *decoder;
    struct draw seeds;
};

/* Both return a freshet_status; FRESHET_ERROR_ESI_RANGE is about `first`. Whatever the result,
 * simulation_close() follows. */
int simulation_open(struct simulation *simulation, const struct simulation_settings *settings);
int simulation_run(struct simulation *simulation, uint64_t more_trials);
void simulation_close(struct simulation *simulation);

/* The share of trials that K + extra symbols did not decode, for extra up to max_extra. */
double simulation_failure(const struct simulation *simulation, uint32_t extra);

/* Over the trials that decoded, of which there must be one. */
double simulation_mean_extra(const struct simulation *simulation);

double simulation_mean_inactivations(const struct simulation *simulation);

/* Whether the code has a fixed length, and a trial decoded. */
bool simulation_has_erasures(const struct simulation *simulation);

/* If so: how many symbols could be erased, in random order, before decoding first failed. */
double simulation_mean_erasures(const struct simulation *simulation);

#endif
