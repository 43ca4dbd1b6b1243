#include "codec/codes/matrix_failure.h"

#include "codec/codes/draw.h"
#include "codec/codes/parity.h"

#include <math.h>
#include <stdlib.h>

enum {
    WORK = 1 << 20, /* in sets of positions tried, and again in ones of the matrix planned */
    MAX_TRIALS = 4096,
    DOUBT = 5, /* a failure chance above DOUBT / trials goes unseen less than once in 100 */
};

/* Whether `sum` and `count` more of the `length` columns can add up to zero. */
static bool sum_vanishes(const uint64_t *columns, uint32_t length, uint32_t count, uint64_t sum)
{
    if (count == 0)
        return sum == 0;
    for (uint32_t last = count - 1; last < length; last++)
        if (sum_vanishes(columns, last, count - 1, sum ^ columns[last]))
            return true;
    return false;
}

/* Columns are hashed to 64 bits by a linear map, whose collisions can only lower the result. */
static int bound_distance(struct parity *parity)
{
    uint64_t *columns = calloc(parity->length, sizeof *columns);
    if (!columns)
        return FRESHET_ERROR_MEMORY;
    for (uint32_t i = 0; i < parity->count; i++) {
        struct draw draw = draw_start(0, parity->ones[i].check);
        columns[parity->ones[i].position] ^= draw_next(&draw);
    }
    uint32_t weight = 1;
    for (uint64_t sets = parity->length;
         sets <= WORK && !sum_vanishes(columns, parity->length, weight, 0); weight++)
        sets = sets * (parity->length - weight) / (weight + 1);
    parity->distance = weight;
    free(columns);
    return FRESHET_OK;
}

/* A trial that is run again at a lower loss erases a subset of the same positions. */
static int run_trial(struct freshet_decoder *decoder, const struct freshet_code *code,
                     uint32_t trial, double loss)
{
    const struct parity *parity = code->data;
    struct draw draw = draw_start(1, trial);
    int status = freshet_decoder_start(decoder, code->max_k, 1);
    for (uint32_t esi = 0; esi < parity->length && status == FRESHET_OK; esi++)
        if (draw_below(&draw, UINT32_MAX) >= loss * UINT32_MAX)
            status = freshet_decoder_add(decoder, esi, NULL);
    return status == FRESHET_OK ? freshet_decoder_plan(decoder) : status;
}

/* Lowers the loss from the most that any code of this rate could bear until every trial decodes. */
static int find_safe_loss(struct freshet_decoder *decoder, struct freshet_code *code,
                          uint32_t trials)
{
    struct parity *parity = code->data;
    parity->loss = (double)parity->rank / parity->length;
    for (uint32_t trial = 0; trial < trials;) {
        int status = run_trial(decoder, code, trial, parity->loss);
        if (status < 0)
            return status;
        if (status == FRESHET_NEED_MORE)
            parity->loss *= 0.875;
        else
            trial++;
    }
    /* A failure of loss^t here is at most p^t at a lower loss p (Bollobas and Thomason). */
    parity->exponent = log((double)DOUBT / trials) / log(parity->loss);
    return FRESHET_OK;
}

int matrix_measure(struct freshet_code *code)
{
    struct parity *parity = code->data;
    uint32_t trials = WORK / (parity->count + parity->length + WORK / MAX_TRIALS);
    struct freshet_decoder *decoder = NULL;
    int status = bound_distance(parity);
    if (status == FRESHET_OK)
        status = freshet_decoder_new(&decoder, code);
    if (status == FRESHET_OK && trials > DOUBT)
        status = find_safe_loss(decoder, code, trials);
    freshet_decoder_free(decoder);
    return status;
}

/* A shortened code has only codewords of the whole one. Losing each symbol with the chance
 * erasures / length loses at least that many half of the time: hence the factor of two. */
double matrix_failure(const struct freshet_code *code, uint32_t k, uint32_t received)
{
    const struct parity *parity = code->data;
    uint32_t length = k + parity->rank;
    if (received + parity->distance > length)
        return 0;
    double loss = (double)(length - received) / length;
    return loss > parity->loss ? 1 : fmin(1, 2 * pow(loss, parity->exponent));
}
