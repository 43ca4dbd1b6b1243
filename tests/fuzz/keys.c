/* The small files that a sender or receiver keeps: each kind of key, and the serial mark. */
#include <fcntl.h>

#include "daemon/io.h"
#include "daemon/keys.h"
#include "daemon/supply/pack/serial.h"
#include "tests/fuzz/scratch.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* A key that is taken is also there: a receiver without one would let everybody in. */
static void load(struct settings settings)
{
    struct keys keys;
    insist(!keys_load(&keys, &settings) || keys.seal || keys.signing || keys.trust.count);
    keys_free(&keys);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char directory[PATH_MAX];
    char path[PATH_MAX + sizeof "/serial"];
    scratch_make(directory);
    snprintf(path, sizeof path, "%s/serial", directory);
    int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    insist(fd >= 0 && io_write(fd, data, size, 0));
    io_close(&fd);

    load((struct settings){.key = path});
    load((struct settings){.sign = path});
    load((struct settings){.trust = {(char *[]){path}, 1}});

    struct serials serials = {0};
    insist(setenv("STATE_DIRECTORY", directory, true) == 0);
    uint64_t first = serial_next(&serials, 5);
    insist(first >= 5 && serial_next(&serials, 0) > first);
    scratch_remove(directory);
    return 0;
}
