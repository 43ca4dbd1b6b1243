/* The form of the failure models that are fitted to simulations: see docs/codes.md. */
#ifndef CODEC_CODES_WATERFALL_H
#define CODEC_CODES_WATERFALL_H

#include <math.h>

/* Certain failure up to `start` extra symbols, then a tenth of it with every `decade` more. */
static inline double waterfall(double extra, double start, double decade)
{
    return extra <= start ? 1 : pow(10, (start - extra) / decade);
}

#endif
