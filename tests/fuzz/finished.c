/* Takes the input as the file of finished sessions. */
#include "daemon/finished.h"

#include "tests/simulation/must.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct finished_sessions finished;
    finished_read(&finished, (struct span){data, size}, 0);
    insist(finished.count <= MAX_FINISHED && finished.count <= size / 20);
    return 0;
}
