/* bench-random-links [COUNT [FIRST_SEED]]: the automatic rate on random links of up to
 * 1 Gbit/s, in the simulation. It fails if a receiver is given up, or if over 5% of the links are
 * less than 80% used. */
#include <inttypes.h>

#include "tests/simulation/must.h"
#include "tests/simulation/random_link.h"

static void print_row(uint64_t seed, const struct random_link_result *result)
{
    const struct link_settings *link = &result->link;
    printf("%" PRIu64 "\t%.1f\t%s %.0f\t%.0f\t%.0f%s\t%.1f\t%.0f\t%.3f\t%.3f\t%s\n", seed,
           (double)link->rate / 1e6, link->queue ? "queue" : "bucket",
           (double)(link->queue + link->bucket) * 8e3 / (double)link->rate,
           (double)link->delay / MILLISECOND, (double)link->jitter / MILLISECOND,
           link->ordered ? " ordered" : "", 100 * link->loss, link->burst, result->use,
           result->overflow, result->given_up ? "given up" : "served");
}

int main(int argc, char **argv)
{
    uint64_t count = argc > 1 ? strtoull(argv[1], NULL, 10) : 500;
    uint64_t first = argc > 2 ? strtoull(argv[2], NULL, 10) : 1;
    if (!count || argc > 3) {
        fprintf(stderr, "usage: %s [COUNT [FIRST_SEED]]\n", argv[0]);
        return 2;
    }
    uint64_t well_used = 0;
    uint64_t given_up = 0;
    double use = 0;
    double overflow = 0;
    puts("seed\tMbit/s\tbuffer_ms\tdelay_ms\tjitter_ms\tloss_%\tburst\tuse\toverflow\treceiver");
    for (uint64_t seed = first; seed < first + count; seed++) {
        struct random_link_result result = random_link_run(seed, 1000000000);
        print_row(seed, &result);
        well_used += result.use >= 0.8;
        given_up += result.given_up;
        use += result.use / (double)count;
        overflow += result.overflow / (double)count;
    }
    printf("%" PRIu64 " of %" PRIu64 " links are at least 80%% used, and %" PRIu64
           " receivers given up; mean use %.3f, mean overflow %.3f\n",
           well_used, count, given_up, use, overflow);
    return !given_up && well_used * 100 >= count * 95 ? EXIT_SUCCESS : EXIT_FAILURE;
}
