#include "daemon/supply/bundle.h"

#include <errno.h>
#include <stdlib.h>

#include "codec/pages.h"
#include "daemon/supply/memory.h"
#include "daemon/supply/tar.h"
#include "proto/base.h"

/* A full bundle still has room for one member with the longest names, and for the end mark. */
#define BUFFER_SIZE (4 * MIB)
#define FULL (BUFFER_SIZE - SCAN_BUFFER_SIZE - 32 * KIB)

struct bundler {
    struct source *bundle; /* NULL between bundles */
    struct archive *archive;
    uint8_t *buffer;
    size_t used;
    uint8_t content[SCAN_BUFFER_SIZE];
};

struct bundler *bundler_new(void)
{
    struct bundler *bundler = must_allocate(sizeof *bundler);
    bundler->buffer = must_have(pages_alloc(BUFFER_SIZE));
    return bundler;
}

void bundler_free(struct bundler *bundler)
{
    if (!bundler)
        return;
    source_free(bundler_finish(bundler));
    free(bundler->buffer);
    free(bundler);
}

/* The time field holds eleven octal digits. */
bool bundler_suits(const struct source *source)
{
    const struct entry *entry = &source->entry;
    return entry->length < SCAN_BUFFER_SIZE && entry->attributes.mtime >= 0 &&
           entry->attributes.mtime < INT64_C(1) << 33;
}

bool bundler_is_full(const struct bundler *bundler)
{
    return bundler->bundle && bundler->used >= FULL;
}

/* A member fits the scan's buffer, and is written from there once it has passed the check. */
static int leave_in_buffer(void *context, struct span bytes)
{
    (void)context;
    (void)bytes;
    return 0;
}

int bundler_add(struct bundler *bundler, struct source *source)
{
    if (source->entry.kind == ENTRY_FILE) {
        int error = source_scan(source, bundler->content, leave_in_buffer, NULL);
        if (error)
            return error;
    }
    if (!bundler->bundle) {
        bundler->bundle = source_new(ENTRY_BUNDLE, "bundle");
        bundler->archive = tar_begin(bundler->buffer, BUFFER_SIZE, &bundler->used);
    }
    if (!bundler->archive || !tar_add(bundler->archive, &source->entry, bundler->content))
        bundler->bundle->error = EINVAL;
    bundler->bundle->entry.bundled_files += entry_file_count(&source->entry);
    source->bundle = bundler->bundle;
    STAILQ_INSERT_TAIL(&bundler->bundle->members, source, link);
    return 0;
}

struct source *bundler_finish(struct bundler *bundler)
{
    struct source *bundle = bundler->bundle;
    if (!bundle)
        return NULL;
    if (bundler->archive && !tar_end(bundler->archive))
        bundle->error = EINVAL;
    bundle->memory = bundler->buffer;
    bundle->entry.length = bundle->entry.transfer_length = bundler->used;
    bundler->bundle = NULL;
    return bundle;
}
