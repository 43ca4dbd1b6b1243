/*
 * Finds a file in place before it has been received, by hashing the one under its name. This only
 * saves time: publishing compares the two again.
 *
 * It takes the same way as a finished file, and so never overtakes an earlier version of the path.
 */
#include <stdlib.h>

#include "daemon/store/file.h"
#include "proto/base.h"

#define SLICE (8 * MIB)

struct twin {
    struct job job;
    struct submission submission;
    struct entry submitted_entry;
    struct file *file;
    EVP_MD_CTX *context;
    struct stat status; /* before the first byte was read */
    uint64_t hashed;
    enum {
        TWIN_UNSURE,
        TWIN_SAME,
        TWIN_OTHER,
        TWIN_UNREADABLE
    } verdict;
};

static int open_twin(struct twin *twin)
{
    const struct file *file = twin->file;
    int parent = tree_open_parent(&file->workshop->destination.tree, &file->entry, NULL);
    struct stat status;
    int fd = parent < 0 ? -1 : tree_open_regular(parent, tree_leaf(file->entry.path), &status);
    io_close(&parent);
    if (fd >= 0 && !twin->context) {
        twin->status = status;
        twin->context = EVP_MD_CTX_new();
        if (!twin->context || !EVP_DigestInit_ex(twin->context, file->algorithm, NULL))
            io_close(&fd);
    }
    return fd;
}

static bool hash_slice(struct twin *twin, int fd)
{
    uint8_t buffer[128 * KIB];
    uint64_t end = min64(twin->hashed + SLICE, twin->file->entry.length);
    while (twin->hashed < end) {
        size_t size = min64(end - twin->hashed, sizeof buffer);
        if (!io_read(fd, buffer, size, twin->hashed))
            return false;
        EVP_DigestUpdate(twin->context, buffer, size);
        twin->hashed += size;
    }
    return true;
}

static void run_slice(struct job *job)
{
    struct twin *twin = (struct twin *)job;
    const struct entry *entry = &twin->file->entry;
    int fd = twin->file->unheard ? -1 : open_twin(twin);
    if (fd < 0 || !hash_slice(twin, fd))
        twin->verdict = TWIN_UNREADABLE;
    else if (twin->hashed == entry->length)
        twin->verdict = digest_matches(twin->context, entry) ? TWIN_SAME : TWIN_OTHER;
    io_close(&fd);
}

static void go_on_without(struct file *file, bool differs)
{
    if (file->unheard)
        return;
    if (differs && file->details.serial < file->forecast.newest_serial && !file->finishing)
        file_end(file, commit_refuse_rollback(&file->entry, file->forecast.newest_serial));
    else if (file->held)
        file_proceed(file);
}

static void conclude(struct twin *twin, enum outcome outcome)
{
    struct file *file = twin->file;
    if (outcome == OUTCOME_FAILED)
        go_on_without(file, twin->verdict == TWIN_OTHER);
    else
        file_end(file, outcome);
    EVP_MD_CTX_free(twin->context);
    free(twin);
    file_drop(file);
}

static void submit(struct twin *twin);

static void confirmed(struct submission *submission)
{
    struct twin *twin = submission->context;
    bool outdated = entry_has_newer_attributes(&twin->file->details, &twin->submitted_entry);
    if (outdated && !twin->file->unheard)
        submit(twin);
    else
        conclude(twin, submission->delivery.outcome);
}

static void submit(struct twin *twin)
{
    twin->submitted_entry = file_newest_entry(twin->file);
    twin->submission = (struct submission){
        .delivery = {.entry = &twin->submitted_entry, .size = twin->hashed, .twin = &twin->status},
        .context = twin,
        .done = confirmed,
    };
    publisher_submit(twin->file->workshop->publisher, &twin->submission);
}

static void slice_done(struct job *job)
{
    struct twin *twin = (struct twin *)job;
    struct file *file = twin->file;
    struct workshop *workshop = file->workshop;
    if (twin->verdict == TWIN_SAME && !file->unheard) {
        submit(twin);
    } else if (twin->verdict == TWIN_UNSURE && !file->finishing) {
        worker_submit(workshop->hasher, job);
    } else {
        conclude(twin, OUTCOME_FAILED);
        workshop->progressed(workshop->context);
    }
}

void twin_compare(struct file *file)
{
    struct twin *twin = file->unheard ? NULL : malloc(sizeof *twin);
    if (!twin) {
        go_on_without(file, false);
        return;
    }
    *twin = (struct twin){.job = {.run = run_slice, .done = slice_done}, .file = file};
    file->pending++;
    worker_submit(file->workshop->hasher, &twin->job);
}
