/*
 * Takes the input as a sealed datagram, which may open only if it is what the seeds' sender made;
 * and as a plain one, which must open once it is sealed, whatever came before.
 */
#include <stdlib.h>

#include "tests/fuzz/seal_keys.h"
#include "tests/simulation/must.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void open_foreign(struct seal *seal, const uint8_t *data, size_t size)
{
    uint8_t *datagram = memcpy(malloc(size), data, size);
    struct span plain;
    if (seal_open(seal, datagram, size, &plain) == SEAL_OPENED)
        insist(plain.size == sizeof seed_plain && memcmp(plain.data, seed_plain, plain.size) == 0);
    free(datagram);
}

static void open_own(struct seal *seal, const uint8_t *data, size_t size)
{
    uint8_t *datagram = malloc(size + SEAL_OVERHEAD);
    memcpy(datagram + SEAL_HEADER_SIZE, data, size);
    struct span plain;
    insist(seal_open(seal, datagram, seal_close(seal, datagram, size), &plain) == SEAL_OPENED);
    insist(plain.size == size && memcmp(plain.data, data, size) == 0);
    free(datagram);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size == 0 || size > UINT16_MAX)
        return 0;
    struct seal *seal = seed_seal(1);
    open_foreign(seal, data, size);
    open_own(seal, data, size);
    open_foreign(seal, data, size);
    seal_free(seal);
    return 0;
}
