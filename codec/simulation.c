#include "codec/simulation.h"

#include "codec/codes/parity.h"

#include <stdlib.h>

/* Peeling alone may never finish, so a trial of a rateless code ends at 2 K and this many more. */
enum {
    PATIENCE = 200
};

static bool has_fixed_length(const struct simulation_settings *settings)
{
    return freshet_code_esi_count(settings->code, settings->k) <= PARITY_MAX_LENGTH;
}

static uint32_t max_extra(const struct simulation_settings *settings)
{
    uint32_t rest = settings->first - settings->k;
    uint32_t enough = settings->k + PATIENCE;
    return has_fixed_length(settings) || rest < enough ? rest : enough;
}

int simulation_open(struct simulation *simulation, const struct simulation_settings *settings)
{
    *simulation = (struct simulation){.settings = *settings, .seeds = {settings->seed}};
    if (settings->k == 0 || settings->k > freshet_code_max_k(settings->code))
        return FRESHET_ERROR_BLOCK_LENGTH;
    uint32_t esi_count = freshet_code_esi_count(settings->code, settings->k);
    uint32_t first = settings->first ? settings->first : esi_count;
    if (first < settings->k || first > esi_count)
        return FRESHET_ERROR_ESI_RANGE;
    simulation->settings.first = first;
    simulation->max_extra = max_extra(&simulation->settings);
    simulation->failures = calloc(simulation->max_extra + 1, sizeof *simulation->failures);
    if (!simulation->failures)
        return FRESHET_ERROR_MEMORY;
    int status = freshet_decoder_new(&simulation->decoder, settings->code);
    if (status == FRESHET_OK)
        decoder_set_options(simulation->decoder, settings->solver);
    return status;
}

void simulation_close(struct simulation *simulation)
{
    freshet_decoder_free(simulation->decoder);
    free(simulation->failures);
}

static int add_symbols(struct simulation *simulation, struct draw *draw, uint32_t count)
{
    while (count > 0) {
        uint32_t esi = draw_below(draw, simulation->settings.first);
        int status = freshet_decoder_add(simulation->decoder, esi, NULL);
        if (status == FRESHET_OK)
            count--;
        else if (status != FRESHET_ERROR_ESI_DUPLICATE)
            return status;
    }
    return FRESHET_OK;
}

static int start_with(struct simulation *simulation, struct draw *draw, uint32_t count)
{
    int status = freshet_decoder_start(simulation->decoder, simulation->settings.k, 1);
    return status == FRESHET_OK ? add_symbols(simulation, draw, count) : status;
}

/* Returns FRESHET_NEED_MORE if it gave up. Method B would spend its guesses on the first, hopeless
 * try, so where a block is short enough it starts afresh with each symbol. */
static int run_trial(struct simulation *simulation, struct draw seed)
{
    const struct simulation_settings *settings = &simulation->settings;
    bool restarts = settings->solver.method == SOLVER_METHOD_B && has_fixed_length(settings);
    struct draw draw = seed;
    int status = FRESHET_NEED_MORE;
    for (uint32_t extra = 0; extra <= simulation->max_extra; extra++) {
        if (extra == 0 || restarts) {
            draw = seed;
            status = start_with(simulation, &draw, settings->k + extra);
        } else {
            status = add_symbols(simulation, &draw, 1);
        }
        if (status == FRESHET_OK)
            status = freshet_decoder_plan(simulation->decoder);
        if (status == FRESHET_OK)
            simulation->extra_sum += extra;
        if (status != FRESHET_NEED_MORE)
            break;
        simulation->failures[extra]++;
    }
    return status;
}

/* Each trial has numbers of its own, so that every method and strategy meets the same symbols. */
int simulation_run(struct simulation *simulation, uint64_t more_trials)
{
    for (; more_trials > 0; more_trials--) {
        int status = run_trial(simulation, (struct draw){draw_next(&simulation->seeds)});
        if (status < 0)
            return status;
        simulation->trials++;
        simulation->given_up += status == FRESHET_NEED_MORE;
        simulation->inactivations += decoder_inactivations(simulation->decoder);
    }
    return FRESHET_OK;
}

double simulation_failure(const struct simulation *simulation, uint32_t extra)
{
    return (double)simulation->failures[extra] / (double)simulation->trials;
}

double simulation_mean_extra(const struct simulation *simulation)
{
    return (double)simulation->extra_sum / (double)(simulation->trials - simulation->given_up);
}

double simulation_mean_inactivations(const struct simulation *simulation)
{
    return (double)simulation->inactivations / (double)simulation->trials;
}

bool simulation_has_erasures(const struct simulation *simulation)
{
    return has_fixed_length(&simulation->settings) && simulation->given_up < simulation->trials;
}

double simulation_mean_erasures(const struct simulation *simulation)
{
    return simulation->max_extra - simulation_mean_extra(simulation);
}
