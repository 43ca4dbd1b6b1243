#include "daemon/store/verify/comparison.h"

#include <stdlib.h>

#include "daemon/store/verify/checksum.h"
#include "proto/base.h"

#define SLICE (8 * MIB)

struct comparison {
    struct job job;
    struct comparison_config config;
    struct publication found; /* its size is what has been hashed so far */
    EVP_MD_CTX *hash;
    bool goes_on;
};

static bool hash_slice(struct comparison *comparison, int fd, const struct stat *status)
{
    struct publication *found = &comparison->found;
    if (!comparison->hash) {
        found->found_status = *status; /* from before the first byte is read */
        if (!checksum_start(&comparison->hash, &found->entry))
            return false;
    }
    uint8_t buffer[128 * KIB];
    for (uint64_t end = min64(found->size + SLICE, found->entry.length); found->size < end;) {
        size_t size = min64(end - found->size, sizeof buffer);
        if (!io_read(fd, buffer, size, found->size))
            return false;
        EVP_DigestUpdate(comparison->hash, buffer, size);
        found->size += size;
    }
    return true;
}

/* No descriptor is held between slices, however many files are being compared. */
static void compare_slice(struct job *job)
{
    struct comparison *comparison = (struct comparison *)job;
    const struct comparison_config *config = &comparison->config;
    const struct entry *entry = &comparison->found.entry;
    struct stat status;
    int fd = *config->cancel
                 ? -1
                 : destination_open_file(config->destination, entry, !comparison->hash, &status);
    bool hashed = fd >= 0 && hash_slice(comparison, fd, &status);
    io_close(&fd);
    comparison->goes_on = hashed && comparison->found.size < entry->length;
    if (hashed && !comparison->goes_on)
        comparison->found.finding =
            checksum_matches(comparison->hash, entry) ? FOUND_SAME : FOUND_OTHER;
}

static void on_slice_compared(struct job *job)
{
    struct comparison *comparison = (struct comparison *)job;
    if (comparison->goes_on && !*comparison->config.needless) {
        worker_submit(comparison->config.worker, job);
        return;
    }
    comparison->config.done(comparison->config.context, &comparison->found);
    EVP_MD_CTX_free(comparison->hash);
    free(comparison);
}

bool comparison_start(const struct comparison_config *config, struct entry entry)
{
    struct comparison *comparison = malloc(sizeof *comparison);
    if (!comparison)
        return false;
    *comparison = (struct comparison){
        .job = {.run = compare_slice, .done = on_slice_compared},
        .config = *config,
        .found = {.entry = entry},
    };
    worker_submit(config->worker, &comparison->job);
    return true;
}
