#include "daemon/supply/tar.h"

#if HAVE_BUNDLES

#include "daemon/inode.h"
#include "daemon/libarchive.h"
#include "daemon/supply/memory.h"

bool tar_load(void)
{
    return libarchive_load();
}

struct archive *tar_begin(uint8_t *buffer, size_t room, size_t *used)
{
    struct archive *archive = must_have(archive_write_new());
    if (archive_write_set_format_gnutar(archive) == ARCHIVE_OK &&
        archive_write_set_bytes_per_block(archive, 0) == ARCHIVE_OK &&
        archive_write_open_memory(archive, buffer, room, used) == ARCHIVE_OK)
        return archive;
    archive_write_free(archive);
    return NULL;
}

static mode_t type_of(const struct entry *entry)
{
    if (entry->kind == ENTRY_LINK)
        return AE_IFLNK;
    return entry->kind == ENTRY_DIRECTORY ? AE_IFDIR : AE_IFREG;
}

bool tar_add(struct archive *archive, const struct entry *entry, const uint8_t *content)
{
    struct archive_entry *header = must_have(archive_entry_new());
    archive_entry_copy_pathname(header, entry->path);
    archive_entry_set_filetype(header, type_of(entry));
    inode_attributes_to_tar(header, &entry->attributes);
    archive_entry_set_size(header, (la_int64_t)entry->length);
    if (entry->target)
        archive_entry_copy_symlink(header, entry->target);
    bool added = archive_write_header(archive, header) == ARCHIVE_OK &&
                 archive_write_data(archive, content, entry->length) == (la_ssize_t)entry->length;
    archive_entry_free(header);
    return added;
}

bool tar_end(struct archive *archive)
{
    bool whole = archive_write_close(archive) == ARCHIVE_OK;
    archive_write_free(archive);
    return whole;
}

#else

bool tar_load(void)
{
    return false;
}

struct archive *tar_begin(uint8_t *buffer, size_t room, size_t *used)
{
    (void)buffer;
    (void)room;
    *used = 0;
    return NULL;
}

bool tar_add(struct archive *archive, const struct entry *entry, const uint8_t *content)
{
    (void)archive;
    (void)entry;
    (void)content;
    return false;
}

bool tar_end(struct archive *archive)
{
    (void)archive;
    return false;
}

#endif
