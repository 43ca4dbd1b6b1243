/*
 * The planner's choices, for comparing decoders. None of this is exported.
 *
 * A simulation needs no data: start a decoder with any symbol size, add ESIs with NULL symbols, and
 * call freshet_decoder_plan() after each.
 */
#ifndef CODEC_SOLVER_H
#define CODEC_SOLVER_H

#include "codec/freshet.h"

enum solver_method {
    SOLVER_METHOD_C, /* inactivation and elimination: decodes whenever the rank is full */
    SOLVER_METHOD_A, /* peeling only; the permanently inactive columns peel like any other */
    SOLVER_METHOD_B, /* A with a few guesses, by the greedy rule whatever the strategy */
};

/* How to choose an unknown to inactivate when peeling stalls. */
enum solver_strategy {
    SOLVER_DEFAULT,    /* the fastest */
    SOLVER_GREEDY,     /* the one that leaves the most rows of degree one */
    SOLVER_MAX_DEGREE, /* the one in the most rows */
    SOLVER_RANDOM,     /* any one of any row */
    SOLVER_MIN_ROW,    /* all but one of a row of least degree */
    SOLVER_COMPONENT,  /* one of the largest component of rows of degree two */
    SOLVER_LOOKAHEAD,  /* one that is seen to release enough others */
    SOLVER_STRATEGY_END,
};

enum {
    SOLVER_DEFAULT_GUESSES = 3
};

/* All zero is what a new decoder does. */
struct solver_options {
    enum solver_method method;
    enum solver_strategy strategy;
    uint32_t guesses; /* the most inactivations of method B; 0 for the default */
};

/* "greedy", "max-degree" and so on. SOLVER_DEFAULT has the name of the one that it stands for. */
const char *solver_strategy_name(enum solver_strategy strategy);

/* Holds from the next freshet_decoder_start(). */
void decoder_set_options(struct freshet_decoder *decoder, struct solver_options options);

/* In this block so far, without the permanently inactive columns. */
uint32_t decoder_inactivations(const struct freshet_decoder *decoder);

#endif
