#include "daemon/simulate.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#if HAVE_JSON
#include <jansson.h>
#endif

#include "codec/simulation.h"
#include "daemon/clock.h"
#include "daemon/code_choice.h"
#include "daemon/log.h"

#define PROGRESS_DELAY SECOND
#define PROGRESS_INTERVAL (200 * MILLISECOND)

enum {
    DEFAULT_K = 100,
    MIN_TABLE_ROWS = 5,
    MAX_TABLE_ROWS = 40,
    MIN_JSON_ENTRIES = 11,
};

static const char *const method_names[] = {
    [SOLVER_METHOD_A] = "a",
    [SOLVER_METHOD_B] = "b",
    [SOLVER_METHOD_C] = "c",
};

/* The settings have checked both names. */
static struct solver_options solver_options(const struct settings *settings)
{
    struct solver_options options = {0};
    for (size_t i = 0; i < sizeof method_names / sizeof *method_names; i++)
        if (strcmp(settings->method, method_names[i]) == 0)
            options.method = i;
    for (int i = 0; settings->strategy && i < SOLVER_STRATEGY_END; i++)
        if (strcmp(settings->strategy, solver_strategy_name(i)) == 0)
            options.strategy = i;
    if (options.method == SOLVER_METHOD_B)
        options.strategy = SOLVER_GREEDY;
    return options;
}

/* A parity-check code is meant to be used whole. */
static uint32_t default_k(const struct freshet_code *code)
{
    uint32_t max_k = freshet_code_max_k(code);
    uint32_t repair = freshet_code_esi_count(code, max_k) - max_k;
    bool is_parity_check = repair > 0 && repair == freshet_code_esi_count(code, 1) - 1;
    return is_parity_check || max_k < DEFAULT_K ? max_k : DEFAULT_K;
}

static bool choose_block(struct simulation_settings *chosen, const struct settings *settings)
{
    const char *name = freshet_code_name(chosen->code);
    uint32_t max_k = freshet_code_max_k(chosen->code);
    if (settings->k > max_k) {
        log_line(SEVERITY_ERROR, "-k %" PRIu64 ": a block of %s has 1 to %" PRIu32 " symbols",
                 settings->k, name, max_k);
        return false;
    }
    chosen->k = settings->k ? settings->k : default_k(chosen->code);
    uint32_t esi_count = freshet_code_esi_count(chosen->code, chosen->k);
    if (settings->first && (settings->first < chosen->k || settings->first > esi_count)) {
        log_line(SEVERITY_ERROR,
                 "--first %" PRIu64 ": must be from K = %" PRIu32 " to the %" PRIu32 " ESIs of %s",
                 settings->first, chosen->k, esi_count, name);
        return false;
    }
    chosen->first = settings->first;
    return true;
}

static void show_progress(uint64_t done, uint64_t trials, uint64_t elapsed)
{
    char text[80];
    snprintf(text, sizeof text, "%" PRIu64 " of %" PRIu64 " trials, %.0f s to go", done, trials,
             (double)elapsed / SECOND * ((double)trials / (double)done - 1));
    log_footer(text);
}

static int run_with_progress(struct simulation *simulation, uint64_t trials)
{
    uint64_t start = clock_now();
    uint64_t next_report = PROGRESS_DELAY;
    int status = FRESHET_OK;
    while (status == FRESHET_OK && simulation->trials < trials) {
        status = simulation_run(simulation, 1);
        uint64_t elapsed = clock_now() - start;
        if (elapsed >= next_report) {
            next_report = elapsed + PROGRESS_INTERVAL;
            show_progress(simulation->trials, trials, elapsed);
        }
    }
    log_footer("");
    return status;
}

/* The overheads worth showing: up to the first at which no trial failed. */
static uint32_t overhead_count(const struct simulation *simulation, uint32_t least)
{
    uint32_t last = 0;
    while (last < simulation->max_extra && (simulation->failures[last] || last + 1 < least))
        last++;
    return last + 1;
}

static void print_row(const struct simulation *simulation, uint32_t extra)
{
    printf("K+%-6" PRIu32 " %10" PRIu64 "  %.3g\n", extra, simulation->failures[extra],
           simulation_failure(simulation, extra));
}

static void print_means(const struct simulation *simulation)
{
    if (simulation->given_up)
        printf("trials given up at K+%" PRIu32 ": %" PRIu64 "\n", simulation->max_extra,
               simulation->given_up);
    if (simulation->given_up < simulation->trials)
        printf("mean extra symbols: %.3f\n", simulation_mean_extra(simulation));
    printf("mean inactivations: %.2f\n", simulation_mean_inactivations(simulation));
    if (simulation_has_erasures(simulation))
        printf("mean erasures corrected: %.2f\n", simulation_mean_erasures(simulation));
}

static void print_table(const struct simulation *simulation)
{
    const struct simulation_settings *chosen = &simulation->settings;
    printf("%s, K = %" PRIu32 " of %" PRIu32 " ESIs, method %s", freshet_code_name(chosen->code),
           chosen->k, chosen->first, method_names[chosen->solver.method]);
    if (chosen->solver.method == SOLVER_METHOD_C)
        printf(" (%s)", solver_strategy_name(chosen->solver.strategy));
    printf(", %" PRIu64 " trials, seed %" PRIu64 "\n\n", simulation->trials, chosen->seed);
    printf("%-8s %10s  %s\n", "symbols", "failed", "share");
    uint32_t last = overhead_count(simulation, MIN_TABLE_ROWS) - 1;
    for (uint32_t extra = 0; extra < last; extra += last / MAX_TABLE_ROWS + 1)
        print_row(simulation, extra);
    print_row(simulation, last);
    putchar('\n');
    print_means(simulation);
}

#if HAVE_JSON
static json_t *failure_array(const struct simulation *simulation)
{
    json_t *array = json_array();
    uint32_t count = overhead_count(simulation, MIN_JSON_ENTRIES);
    for (uint32_t extra = 0; extra < count; extra++) {
        if (json_array_append_new(array, json_real(simulation_failure(simulation, extra))) != 0) {
            json_decref(array);
            return NULL;
        }
    }
    return array;
}

/* Returns false for want of memory. */
static bool print_json(const struct simulation *simulation)
{
    const struct simulation_settings *chosen = &simulation->settings;
    bool decoded = simulation->given_up < simulation->trials;
    bool guesses = chosen->solver.method != SOLVER_METHOD_A;
    /* clang-format off */
    json_t *report = json_pack("{ss sI sI ss ss? sI so so? sf so*}",
        "code", freshet_code_name(chosen->code),
        "k", (json_int_t)chosen->k,
        "first", (json_int_t)chosen->first,
        "method", method_names[chosen->solver.method],
        "strategy", guesses ? solver_strategy_name(chosen->solver.strategy) : NULL,
        "trials", (json_int_t)simulation->trials,
        "failure", failure_array(simulation),
        "mean_extra", decoded ? json_real(simulation_mean_extra(simulation)) : NULL,
        "mean_inactivations", simulation_mean_inactivations(simulation),
        "mean_erasures", simulation_has_erasures(simulation)
                             ? json_real(simulation_mean_erasures(simulation)) : NULL);
    /* clang-format on */
    if (!report)
        return false;
    json_dumpf(report, stdout, JSON_REAL_PRECISION(10));
    putchar('\n');
    json_decref(report);
    return true;
}
#endif

static int print_result(const struct simulation *simulation, bool as_json)
{
#if HAVE_JSON
    if (as_json)
        return print_json(simulation) ? FRESHET_OK : FRESHET_ERROR_MEMORY;
#endif
    (void)as_json;
    print_table(simulation);
    return FRESHET_OK;
}

static int simulate(const struct simulation_settings *chosen, const struct settings *settings)
{
    struct simulation simulation;
    int status = simulation_open(&simulation, chosen);
    if (status == FRESHET_OK)
        status = isatty(STDERR_FILENO) ? run_with_progress(&simulation, settings->trials)
                                       : simulation_run(&simulation, settings->trials);
    if (status == FRESHET_OK)
        status = print_result(&simulation, settings->json);
    if (status != FRESHET_OK)
        log_line(SEVERITY_ERROR, "cannot simulate: %s", freshet_strerror(status));
    simulation_close(&simulation);
    return status == FRESHET_OK ? EXIT_SUCCESS : EXIT_FAILURE;
}

int simulate_main(const struct settings *settings)
{
    struct code_choice choice;
    int exit_status = EXIT_USAGE;
    if (code_choice_open(&choice, settings)) {
        struct simulation_settings chosen = {
            .code = choice.code, .seed = settings->seed, .solver = solver_options(settings)};
        if (choose_block(&chosen, settings))
            exit_status = simulate(&chosen, settings);
    }
    code_choice_close(&choice);
    return exit_status;
}
