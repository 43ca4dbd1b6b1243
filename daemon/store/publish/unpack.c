#include "daemon/store/publish/unpack.h"

#if HAVE_BUNDLES

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>

#include "daemon/inode.h"
#include "daemon/libarchive.h"
#include "proto/base.h"

enum {
    GROUP_SIZE = 1024,
    READ_SIZE = 64 * 1024,
};

struct unpacking {
    struct destination *destination;
    const struct entry_limits *limits;
    const struct publication *bundle;
    struct archive *archive;
    int fd;
    uint64_t offset;
    uint64_t allowance;   /* the bytes that members may still have */
    enum outcome outcome; /* the worst so far */

    size_t count; /* of the members that are staged, and wait to be committed together */
    struct publication members[GROUP_SIZE]; /* which own their entries' strings */
    struct staged_file contents[GROUP_SIZE];
    struct publication *group[GROUP_SIZE];
    uint8_t buffer[READ_SIZE];
};

/* A failure outranks a refusal, since another try may bring the members that it has cost. */
static void note(struct unpacking *unpacking, enum outcome outcome)
{
    static const int rank[] = {
        [OUTCOME_PUBLISHED] = 1, [OUTCOME_REFUSED] = 2, [OUTCOME_FAILED] = 3};
    if (rank[outcome] > rank[unpacking->outcome])
        unpacking->outcome = outcome;
}

static void end_member(struct unpacking *unpacking, size_t index, enum outcome outcome)
{
    note(unpacking, outcome);
    staged_release(&unpacking->contents[index], false);
    entry_clear(&unpacking->members[index].entry);
}

static void commit_members(struct unpacking *unpacking)
{
    destination_commit(unpacking->destination, unpacking->group, unpacking->count);
    for (size_t i = 0; i < unpacking->count; i++)
        end_member(unpacking, i, unpacking->members[i].outcome);
    unpacking->count = 0;
}

static enum outcome damaged(const struct unpacking *unpacking)
{
    const char *reason = archive_error_string(unpacking->archive);
    return outcome_refusal(unpacking->bundle->entry.path, "it is not a sound tar archive: %s",
                           reason ? reason : "a member is longer than it says");
}

/* Other programs begin names with "./", and end those of directories with a slash. */
static char *copy_path(const char *name)
{
    while (name[0] == '.' && name[1] == '/')
        name += 2;
    size_t length = strlen(name);
    while (length > 1 && name[length - 1] == '/')
        length--;
    return strndup(name, length);
}

/* Returns why the member is refused, or NULL. */
static const char *describe(struct entry *entry, struct archive_entry *header,
                            const struct entry_limits *limits)
{
    entry->attributes = inode_attributes_from_tar(header);
    const char *fault = path_fault(entry->path, &limits->path);
    if (fault)
        return fault;
    if (archive_entry_hardlink(header))
        return "it is a hard link";

    switch (archive_entry_filetype(header)) {
    case AE_IFREG:
        entry->kind = ENTRY_FILE;
        entry->length = (uint64_t)archive_entry_size(header);
        return entry->length > limits->file_size ? "it is larger than max-file-size" : NULL;
    case AE_IFDIR:
        entry->kind = ENTRY_DIRECTORY;
        return NULL;
    case AE_IFLNK:
        entry->kind = ENTRY_LINK;
        entry->target =
            archive_entry_symlink(header) ? strdup(archive_entry_symlink(header)) : NULL;
        return entry->target ? link_fault(entry->path, entry->target) : "its target is unreadable";
    default:
        return "it is not a regular file, a directory or a symbolic link";
    }
}

static enum outcome copy_data(struct unpacking *unpacking, const struct entry *entry, int fd)
{
    for (;;) {
        const void *bytes;
        size_t size;
        la_int64_t offset;
        int status = archive_read_data_block(unpacking->archive, &bytes, &size, &offset);
        if (status == ARCHIVE_EOF)
            return OUTCOME_OK;
        if (status != ARCHIVE_OK || (uint64_t)offset > entry->length ||
            size > entry->length - (uint64_t)offset)
            return damaged(unpacking);
        if (!io_write(fd, bytes, size, (uint64_t)offset))
            return outcome_failure(entry->path, "stage it");
    }
}

static enum outcome extract(struct unpacking *unpacking, struct publication *member)
{
    const struct entry *entry = &member->entry;
    if (entry->length > unpacking->allowance)
        return outcome_refusal(entry->path, "its bundle grows by more than max-decompressed");
    unpacking->allowance -= entry->length;

    member->size = entry->length;
    member->content = &unpacking->contents[unpacking->count];
    int fd = staged_open_temporary(member->content, destination_staging(unpacking->destination));
    if (fd < 0)
        return outcome_failure(entry->path, "stage it");
    enum outcome outcome = staged_grow(member->content, entry->length, entry->path);
    if (outcome == OUTCOME_OK)
        outcome = copy_data(unpacking, entry, fd);
    io_close(&fd);
    return outcome;
}

static enum outcome stage(struct unpacking *unpacking, struct publication *member,
                          struct archive_entry *header)
{
    const struct entry *bundle = &unpacking->bundle->entry;
    const char *name = archive_entry_pathname(header);
    *member = (struct publication){.entry.serial = bundle->serial};
    if (!name)
        return outcome_refusal(bundle->path, "the name of a member is unreadable");
    member->entry.path = copy_path(name);
    if (!member->entry.path)
        return outcome_failure(bundle->path, "unpack it");
    if (!member->entry.path[0] && archive_entry_filetype(header) == AE_IFDIR)
        return OUTCOME_IN_PLACE; /* "./", the receive directory itself */

    const char *fault = describe(&member->entry, header, unpacking->limits);
    if (fault)
        return outcome_refusal(member->entry.path, "%s (in %s)", fault, bundle->path);
    return entry_has_content(&member->entry) ? extract(unpacking, member) : OUTCOME_OK;
}

static void take_member(struct unpacking *unpacking, struct archive_entry *header)
{
    struct publication *member = &unpacking->members[unpacking->count];
    enum outcome outcome = stage(unpacking, member, header);
    if (outcome == OUTCOME_OK)
        unpacking->group[unpacking->count++] = member;
    else
        end_member(unpacking, unpacking->count, outcome);
    if (unpacking->count == GROUP_SIZE)
        commit_members(unpacking);
}

/* The staging file goes on past the archive, with spare slots that no digest covers. */
static la_ssize_t read_more(struct archive *archive, void *context, const void **bytes)
{
    struct unpacking *unpacking = context;
    size_t size = min64(unpacking->bundle->size - unpacking->offset, READ_SIZE);
    if (!io_read(unpacking->fd, unpacking->buffer, size, unpacking->offset)) {
        archive_set_error(archive, errno, "its staging file cannot be read");
        note(unpacking, OUTCOME_FAILED);
        return -1;
    }
    unpacking->offset += size;
    *bytes = unpacking->buffer;
    return (la_ssize_t)size;
}

/* A name that the locale cannot spell draws a warning, and comes as its raw bytes. */
static void take_members(struct unpacking *unpacking)
{
    struct archive *archive = unpacking->archive;
    archive_read_support_format_tar(archive);
    archive_read_set_format_option(archive, "tar", "mac-ext", NULL);
    int status = archive_read_open(archive, unpacking, NULL, read_more, NULL);
    while ((status == ARCHIVE_OK || status == ARCHIVE_WARN) &&
           unpacking->outcome != OUTCOME_FAILED) {
        struct archive_entry *header;
        status = archive_read_next_header(archive, &header);
        if (status == ARCHIVE_OK || status == ARCHIVE_WARN)
            take_member(unpacking, header);
    }
    commit_members(unpacking);
    if (status != ARCHIVE_EOF && unpacking->outcome != OUTCOME_FAILED)
        note(unpacking, damaged(unpacking));
}

enum outcome unpack_bundle(struct destination *destination, const struct entry_limits *limits,
                           const struct publication *bundle)
{
    if (!libarchive_load())
        return OUTCOME_FAILED;
    struct unpacking *unpacking = calloc(1, sizeof *unpacking);
    if (!unpacking)
        return outcome_failure(bundle->entry.path, "unpack it");
    unpacking->destination = destination;
    unpacking->limits = limits;
    unpacking->bundle = bundle;
    unpacking->allowance =
        min64(bundle->size, bundle->entry.transfer_length) + min64(limits->growth, INT64_MAX);
    unpacking->outcome = OUTCOME_IN_PLACE;
    unpacking->archive = archive_read_new();
    unpacking->fd = staged_open(bundle->content, O_RDONLY);
    if (unpacking->archive && unpacking->fd >= 0)
        take_members(unpacking);
    else
        unpacking->outcome = outcome_failure(bundle->entry.path, "unpack it");

    enum outcome outcome = unpacking->outcome;
    archive_read_free(unpacking->archive);
    io_close(&unpacking->fd);
    free(unpacking);
    return outcome;
}

#endif
