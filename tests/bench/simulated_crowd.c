/* bench-simulated-crowd [RECEIVERS [MEBIBYTES]]: the cost of a crowd, in the simulation. */
#include <inttypes.h>

#include "tests/simulation/crowd.h"
#include "tests/simulation/must.h"

int main(int argc, char **argv)
{
    uint64_t receivers = argc > 1 ? strtoull(argv[1], NULL, 10) : 10000;
    uint64_t mebibytes = argc > 2 ? strtoull(argv[2], NULL, 10) : 1024;
    if (!receivers || receivers > UINT16_MAX || !mebibytes) {
        fprintf(stderr, "usage: %s [RECEIVERS [MEBIBYTES]]\n", argv[0]);
        return 2;
    }
    struct crowd_result result = crowd_run(1, receivers, mebibytes * MIB, true);
    printf("receivers\tMiB\tfinished\tconfirmed\tseconds\twire\tfeedback\tpeak_reports_a_second\n");
    printf("%" PRIu64 "\t%" PRIu64 "\t%" PRIu64 "\t%" PRIu64 "\t%.1f\t%.3f\t%.2f%%\t%" PRIu64 "\n",
           receivers, mebibytes, result.finished, result.confirmed, result.seconds, result.wire,
           100 * result.feedback, result.peak_reports);
    return result.confirmed == receivers ? EXIT_SUCCESS : EXIT_FAILURE;
}
