#include "daemon/store/verify/comparison.h"

#include <fcntl.h>
#include <stdlib.h>

#include "daemon/store/verify/checksum.h"
#include "proto/base.h"

#define SLICE (8 * MIB)
#define READ_SIZE (128 * KIB)

struct comparison {
    struct job job;
    struct job read_ahead;
    bool is_from_disk; /* the cache was dropped, when the file had the status in `found` */
    struct comparison_config config;
    struct publication found; /* its size is what has been hashed so far */
    EVP_MD_CTX *hash;
    bool goes_on;
};

/* It goes ahead of the queue, so that the disk reads many small files at once. */
static void read_ahead(struct job *job)
{
    struct comparison *comparison =
        (struct comparison *)((char *)job - offsetof(struct comparison, read_ahead));
    const struct comparison_config *config = &comparison->config;
    struct publication *found = &comparison->found;
    int fd = *config->cancel ? -1
                             : destination_open_file(config->destination, &found->entry, true,
                                                     &found->found_status);
    comparison->is_from_disk = fd >= 0;
    if (fd >= 0)
        posix_fadvise(fd, 0, READ_SIZE, POSIX_FADV_WILLNEED);
    io_close(&fd);
}

static void on_read_ahead(struct job *job)
{
    (void)job;
}

static bool hash_slice(struct comparison *comparison, int fd)
{
    struct publication *found = &comparison->found;
    if (!comparison->hash && !checksum_start(&comparison->hash, &found->entry))
        return false;
    uint8_t buffer[READ_SIZE];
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
    int fd = *config->cancel || !comparison->is_from_disk
                 ? -1
                 : destination_open_file(config->destination, entry, false, &(struct stat){0});
    bool hashed = fd >= 0 && hash_slice(comparison, fd);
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
        .read_ahead = {.run = read_ahead, .done = on_read_ahead},
        .config = *config,
        .found = {.entry = entry},
    };
    worker_submit_urgent(config->worker, &comparison->read_ahead);
    worker_submit(config->worker, &comparison->job);
    return true;
}
