/* Takes the input as a stored history. What is loaded must be stored in a form that loads whole. */
#include <stdlib.h>

#include "proto/receive/history.h"
#include "tests/simulation/must.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct history *history = must(history_new());
    struct history *again = must(history_new());
    history_load(history, (struct span){data, size});
    uint8_t *stored = must(history_store(history, &size));
    insist(!size || history_load(again, (struct span){stored, size}) == HISTORY_LOADED);
    free(stored);
    history_free(history);
    history_free(again);
    return 0;
}
