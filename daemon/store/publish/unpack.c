#include "daemon/store/publish/unpack.h"

#include <stdlib.h>

void unpack_free(struct bundle_outcome *unpacked)
{
    if (!unpacked)
        return;
    for (size_t i = 0; i < unpacked->undelivered_count; i++)
        free((char *)unpacked->undelivered[i].path);
    free(unpacked);
}

#if HAVE_BUNDLES

#include <errno.h>
#include <fcntl.h>
#include <openssl/evp.h>

#include "daemon/inode.h"
#include "daemon/libarchive.h"
#include "proto/base.h"

enum {
    GROUP_SIZE = 1024,
    READ_SIZE = 64 * 1024,
};

struct member {
    struct publication publication; /* which owns its entry's strings */
    struct staged_file content;
    uint32_t index;
    bool is_regular_file;
};

struct member_list {
    struct bundle_outcome outcome;
    struct undelivered_member undelivered[MAX_UNDELIVERED_MEMBERS];
};

struct unpacking {
    struct destination *destination;
    const struct entry_limits *limits;
    const struct publication *bundle;
    struct archive *archive;
    int fd;
    uint64_t offset;
    uint64_t allowance;  /* the bytes that members may still have */
    uint32_t headers;    /* read so far */
    struct result whole; /* not OK once the archive itself has failed */
    struct result worst; /* of the members so far */
    struct member_list *list;
    bool list_is_short;
    struct order_guard guard;
    EVP_MD_CTX *hash; /* only if members have versions, and so receipts */

    size_t count; /* of the members that are staged, and wait to be committed together */
    struct member members[GROUP_SIZE];
    struct publication *group[GROUP_SIZE];
    uint8_t buffer[READ_SIZE];
};

/* A failure outranks a refusal, since another try may bring the members that it has cost. */
static struct result worse(struct result one, struct result other)
{
    static const int rank[] = {
        [OUTCOME_PUBLISHED] = 1, [OUTCOME_KEPT] = 2, [OUTCOME_REFUSED] = 3, [OUTCOME_FAILED] = 4};
    return rank[other.outcome] > rank[one.outcome] ? other : one;
}

static void list_undelivered(struct unpacking *unpacking, const struct member *member)
{
    struct member_list *list = unpacking->list;
    const struct publication *publication = &member->publication;
    const char *path =
        publication->entry.path ? publication->entry.path : unpacking->bundle->entry.path;
    char *copy = list->outcome.undelivered_count < MAX_UNDELIVERED_MEMBERS ? strdup(path) : NULL;
    if (copy)
        list->undelivered[list->outcome.undelivered_count++] =
            (struct undelivered_member){member->index, copy, member->is_regular_file,
                                        publication->result.outcome, publication->result.cause};
    else
        unpacking->list_is_short = true;
}

static void end_member(struct unpacking *unpacking, struct member *member)
{
    struct bundle_outcome *outcome = &unpacking->list->outcome;
    struct result result = member->publication.result;
    unpacking->worst = worse(unpacking->worst, result);
    order_guard_note(&unpacking->guard, &member->publication);
    if (!is_success(result)) {
        list_undelivered(unpacking, member);
    } else if (is_ok(result)) {
        outcome->published += member->is_regular_file;
        outcome->bytes_published += member->publication.size;
    } else {
        outcome->in_place += member->is_regular_file;
    }
    staged_release(&member->content, false);
    entry_clear(&member->publication.entry);
}

/* The archive has been read again since its digest was checked. */
static void commit_members(struct unpacking *unpacking)
{
    const struct publication *bundle = unpacking->bundle;
    if (staged_check(bundle->content)) {
        destination_commit(unpacking->destination, unpacking->group, unpacking->count);
    } else if (unpacking->count > 0 || is_ok(unpacking->whole)) {
        unpacking->whole = result_failure(bundle->entry.path, "write its staging file");
        for (size_t i = 0; i < unpacking->count; i++)
            unpacking->group[i]->result = unpacking->whole;
    }
    for (size_t i = 0; i < unpacking->count; i++)
        end_member(unpacking, &unpacking->members[i]);
    unpacking->count = 0;
}

static struct result damaged(struct unpacking *unpacking)
{
    const char *reason = archive_error_string(unpacking->archive);
    if (is_ok(unpacking->whole))
        unpacking->whole = result_refusal(CAUSE_BAD_CONTENT, unpacking->bundle->entry.path,
                                          "it is not a sound tar archive: %s",
                                          reason ? reason : "a member is longer than it says");
    return unpacking->whole;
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

static struct result describe(const struct unpacking *unpacking, struct entry *entry,
                              struct archive_entry *header)
{
    const char *bundle = unpacking->bundle->entry.path;
    entry->attributes = inode_attributes_from_tar(header);
    uint64_t version = entry->version ? inode_version_from_tar(header) : 0;
    if (version)
        entry->version = version;
    if (archive_entry_hardlink(header))
        return result_refusal(CAUSE_BAD_ENTRY, entry->path, "it is a hard link (in %s)", bundle);

    switch (archive_entry_filetype(header)) {
    case AE_IFREG:
        entry->kind = ENTRY_FILE;
        entry->length = (uint64_t)archive_entry_size(header);
        if (entry->length > unpacking->limits->file_size)
            return result_refusal(CAUSE_TOO_LARGE, entry->path,
                                  "it is larger than max-file-size (in %s)", bundle);
        break;
    case AE_IFDIR:
        entry->kind = ENTRY_DIRECTORY;
        break;
    case AE_IFLNK:
        entry->kind = ENTRY_LINK;
        entry->target = strdup(archive_entry_symlink(header) ? archive_entry_symlink(header) : "");
        if (!entry->target)
            return result_failure(entry->path, "unpack it");
        break;
    default:
        return result_refusal(CAUSE_BAD_ENTRY, entry->path,
                              "it is not a regular file, a directory or a symbolic link (in %s)",
                              bundle);
    }
    return destination_check_name(unpacking->destination, entry, &unpacking->limits->path);
}

/* The holes of a sparse member count as zeros. */
static void hash_block(struct unpacking *unpacking, uint64_t hole, const void *bytes, size_t size)
{
    static const uint8_t zeros[4096];
    if (!unpacking->hash)
        return;
    for (; hole > 0; hole -= min64(hole, sizeof zeros))
        EVP_DigestUpdate(unpacking->hash, zeros, min64(hole, sizeof zeros));
    EVP_DigestUpdate(unpacking->hash, bytes, size);
}

static struct result copy_data(struct unpacking *unpacking, struct publication *member, int fd)
{
    struct entry *entry = &member->entry;
    errno = ENOMEM;
    if (unpacking->hash && !EVP_DigestInit_ex(unpacking->hash, EVP_sha256(), NULL))
        return result_failure(entry->path, "unpack it");
    const void *bytes;
    size_t size;
    la_int64_t offset;
    uint64_t end = 0;
    for (int status; (status = archive_read_data_block(unpacking->archive, &bytes, &size,
                                                       &offset)) != ARCHIVE_EOF;
         end = (uint64_t)offset + size) {
        if (status != ARCHIVE_OK || (uint64_t)offset < end || (uint64_t)offset > entry->length ||
            size > entry->length - (uint64_t)offset)
            return damaged(unpacking);
        if (!staged_write(member->content, fd, bytes, size, (uint64_t)offset))
            return result_failure(entry->path, "stage it");
        hash_block(unpacking, (uint64_t)offset - end, bytes, size);
    }
    hash_block(unpacking, entry->length - end, "", 0);
    if (unpacking->hash && EVP_DigestFinal_ex(unpacking->hash, entry->sha256, NULL))
        entry->digest = DIGEST_KNOWN;
    return RESULT_OK;
}

static struct result extract(struct unpacking *unpacking, struct publication *member)
{
    const struct entry *entry = &member->entry;
    if (entry->length > unpacking->allowance)
        return result_refusal(CAUSE_LIMIT, entry->path,
                              "its bundle grows by more than max-decompressed");
    unpacking->allowance -= entry->length;

    member->size = entry->length;
    member->content = &unpacking->members[unpacking->count].content;
    int fd = staged_open_temporary(member->content, destination_staging(unpacking->destination));
    if (fd < 0)
        return result_failure(entry->path, "stage it");
    struct result result = staged_grow(member->content, entry->length, entry->path);
    if (is_ok(result))
        result = copy_data(unpacking, member, fd);
    if (is_ok(result) && !staged_close(member->content, &fd))
        result = result_failure(entry->path, "stage it");
    io_close(&fd);
    return result;
}

static struct result stage(struct unpacking *unpacking, struct publication *member,
                           struct archive_entry *header)
{
    const struct entry *bundle = &unpacking->bundle->entry;
    const char *name = archive_entry_pathname(header);
    *member = (struct publication){.entry = {.serial = bundle->serial,
                                             .version = bundle->version,
                                             .ordered = bundle->ordered}};
    if (!name)
        return result_refusal(CAUSE_BAD_NAME, bundle->path, "the name of a member is unreadable");
    member->entry.path = copy_path(name);
    if (!member->entry.path)
        return result_failure(bundle->path, "unpack it");
    if (!member->entry.path[0] && archive_entry_filetype(header) == AE_IFDIR)
        return RESULT_IN_PLACE; /* "./", the receive directory itself */

    if (order_guard_holds_back(&unpacking->guard, member))
        return member->result;
    struct result result = describe(unpacking, &member->entry, header);
    return is_ok(result) && entry_has_content(&member->entry) ? extract(unpacking, member) : result;
}

static void take_member(struct unpacking *unpacking, struct archive_entry *header)
{
    struct member *member = &unpacking->members[unpacking->count];
    member->index = unpacking->headers++;
    if (entry_withdraws_member(&unpacking->bundle->entry, member->index))
        return;
    member->is_regular_file = archive_entry_filetype(header) == AE_IFREG;
    struct result result = stage(unpacking, &member->publication, header);
    member->publication.result = result;
    if (is_ok(result))
        unpacking->group[unpacking->count++] = &member->publication;
    else
        end_member(unpacking, member);
    if (unpacking->count == GROUP_SIZE)
        commit_members(unpacking);
}

/* The staging file goes on past the archive, with spare slots that no digest covers. */
static la_ssize_t read_more(struct archive *archive, void *context, const void **bytes)
{
    struct unpacking *unpacking = context;
    size_t size = min64(unpacking->bundle->size - unpacking->offset, READ_SIZE);
    if (!io_read(unpacking->fd, unpacking->buffer, size, unpacking->offset)) {
        unpacking->whole = result_failure(unpacking->bundle->entry.path, "read its staging file");
        archive_set_error(archive, EIO, "its staging file cannot be read");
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
    while ((status == ARCHIVE_OK || status == ARCHIVE_WARN) && is_ok(unpacking->whole)) {
        struct archive_entry *header;
        status = archive_read_next_header(archive, &header);
        if (status == ARCHIVE_OK || status == ARCHIVE_WARN)
            take_member(unpacking, header);
    }
    commit_members(unpacking);
    if (status != ARCHIVE_EOF)
        damaged(unpacking);
}

static int by_index(const void *one, const void *other)
{
    const struct undelivered_member *a = one;
    const struct undelivered_member *b = other;
    return (a->index > b->index) - (a->index < b->index);
}

/* NULL unless the list accounts for every member. */
static struct bundle_outcome *take_list(struct unpacking *unpacking)
{
    struct member_list *list = unpacking->list;
    if (!list)
        return NULL;
    list->outcome.undelivered = list->undelivered;
    qsort(list->undelivered, list->outcome.undelivered_count, sizeof *list->undelivered, by_index);
    if (is_ok(unpacking->whole) && !unpacking->list_is_short)
        return &list->outcome;
    unpack_free(&list->outcome);
    return NULL;
}

struct result unpack_bundle(struct destination *destination, const struct entry_limits *limits,
                            struct publication *bundle)
{
    if (!libarchive_load())
        return (struct result){OUTCOME_FAILED, CAUSE_BAD_CONTENT};
    struct unpacking *unpacking = calloc(1, sizeof *unpacking);
    if (!unpacking)
        return result_failure(bundle->entry.path, "unpack it");
    unpacking->destination = destination;
    unpacking->limits = limits;
    unpacking->bundle = bundle;
    unpacking->allowance =
        min64(bundle->size, bundle->entry.transfer_length) + min64(limits->growth, INT64_MAX);
    unpacking->worst = RESULT_IN_PLACE;
    unpacking->list = calloc(1, sizeof *unpacking->list);
    unpacking->archive = archive_read_new();
    unpacking->fd = staged_open(bundle->content, O_RDONLY);
    unpacking->hash = bundle->entry.version ? EVP_MD_CTX_new() : NULL;
    if (unpacking->list && unpacking->archive && unpacking->fd >= 0 &&
        (unpacking->hash || !bundle->entry.version))
        take_members(unpacking);
    else
        unpacking->whole = result_failure(bundle->entry.path, "unpack it");

    struct result result =
        is_ok(unpacking->whole) ? unpacking->worst : worse(unpacking->whole, unpacking->worst);
    bundle->unpacked = take_list(unpacking);
    archive_read_free(unpacking->archive);
    EVP_MD_CTX_free(unpacking->hash);
    io_close(&unpacking->fd);
    free(unpacking);
    return result;
}

#endif
