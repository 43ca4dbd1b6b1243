#include "daemon/supply/pack/bundler.h"

#include <assert.h>
#include <stdlib.h>

#include "codec/pages.h"
#include "daemon/inode.h"
#include "daemon/supply/pack/content.h"
#include "daemon/supply/util/memory.h"
#include "proto/base.h"

/* A full bundle still has room for one member with the longest names, and for the end mark. */
#define BUFFER_SIZE (4 * MIB)
#define FULL (BUFFER_SIZE - CONTENT_PIECE - 32 * KIB)

struct bundler {
    const atomic_bool *stopping;
    struct archive *archive; /* NULL between bundles */
    bool sound;              /* libarchive has not failed in this one */
    uint8_t *buffer;
    size_t used;
    uint8_t member[CONTENT_PIECE]; /* waits here until it has passed the check */
};

#if HAVE_BUNDLES

#include "daemon/libarchive.h"

static mode_t tar_type(const struct entry *entry)
{
    switch (entry->kind) {
    case ENTRY_DIRECTORY:
        return AE_IFDIR;
    case ENTRY_LINK:
        return AE_IFLNK;
    case ENTRY_FILE:
    case ENTRY_BUNDLE:
    case ENTRY_CHUNK:
        break;
    }
    return AE_IFREG;
}

static bool open_archive(struct bundler *bundler)
{
    struct archive *archive = bundler->archive = must_have(archive_write_new());
    return archive_write_set_format_gnutar(archive) == ARCHIVE_OK &&
           archive_write_set_bytes_per_block(archive, 0) == ARCHIVE_OK &&
           archive_write_open_memory(archive, bundler->buffer, BUFFER_SIZE, &bundler->used) ==
               ARCHIVE_OK;
}

static void write_member(struct bundler *bundler, const struct entry *entry)
{
    if (!bundler->archive)
        bundler->sound = open_archive(bundler);
    struct archive_entry *header = must_have(archive_entry_new());
    archive_entry_copy_pathname(header, entry->path);
    archive_entry_set_filetype(header, tar_type(entry));
    inode_attributes_to_tar(header, &entry->attributes);
    inode_version_to_tar(header, entry->version);
    archive_entry_set_size(header, (la_int64_t)entry->length);
    if (entry->target)
        archive_entry_copy_symlink(header, entry->target);
    bundler->sound &= archive_write_header(bundler->archive, header) == ARCHIVE_OK &&
                      archive_write_data(bundler->archive, bundler->member, entry->length) ==
                          (la_ssize_t)entry->length;
    archive_entry_free(header);
}

static bool close_archive(struct archive *archive)
{
    bool whole = archive_write_close(archive) == ARCHIVE_OK;
    archive_write_free(archive);
    return whole;
}

#else

/* No bundler is ever made. */
#define libarchive_load() false
#define write_member(bundler, entry) abort()
#define close_archive(archive) false

#endif

struct bundler *bundler_new(const atomic_bool *stopping)
{
    if (!libarchive_load())
        return NULL;
    struct bundler *bundler = must_allocate(sizeof *bundler);
    bundler->stopping = stopping;
    bundler->buffer = must_have(pages_alloc(BUFFER_SIZE));
    return bundler;
}

void bundler_free(struct bundler *bundler)
{
    assert(!bundler || !bundler->archive);
    if (bundler)
        free(bundler->buffer);
    free(bundler);
}

/* The time field holds eleven octal digits. */
bool bundler_suits(const struct local_file *file)
{
    int64_t mtime = file->entry.attributes.mtime;
    return !file->error && file->entry.length < CONTENT_PIECE && mtime >= 0 &&
           mtime < INT64_C(1) << 33;
}

bool bundler_is_full(const struct bundler *bundler)
{
    return bundler->archive && bundler->used >= FULL;
}

int bundler_add(struct bundler *bundler, const struct local_file *file)
{
    assert(bundler_suits(file) && !bundler_is_full(bundler));
    struct content content = {file->entry.length, .file = file, .stopping = bundler->stopping};
    int error = 0;
    if (entry_has_content(&file->entry))
        error = content_read_all(&content, bundler->member, NULL, NULL);
    if (!error)
        write_member(bundler, &file->entry);
    return error;
}

const uint8_t *bundler_last_content(const struct bundler *bundler)
{
    return bundler->member;
}

struct span bundler_finish(struct bundler *bundler)
{
    bool whole = bundler->archive && close_archive(bundler->archive) && bundler->sound;
    bundler->archive = NULL;
    return (struct span){bundler->buffer, whole ? bundler->used : 0};
}
