#include "daemon/store/journal.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>
#if HAVE_XXHASH_DISPATCH
#include <xxh_x86dispatch.h>
#else
#include <xxhash.h>
#endif

#include "proto/base.h"

#define MAGIC "FRESHETJ"

enum {
    VERSION = 1,
    VARIANTS = 8, /* contents of one path and OTI that can be staged side by side */
    FIXED_SIZE = 128,
    IDENTITY_SIZE = 8 + 1 + SHA256_SIZE,
};

uint64_t record_check_start(const struct record *record)
{
    uint8_t bytes[RECORD_SIZE];
    record_write(bytes, record);
    return XXH3_64bits(bytes, RECORD_SIZE - sizeof record->check);
}

uint64_t record_check_slots(uint64_t check, const uint8_t *slots, size_t count, size_t size)
{
    for (size_t i = 0; i < count; i++)
        check = mix64(check ^ XXH3_64bits(slots + i * size, size));
    return check;
}

void record_write(uint8_t bytes[RECORD_SIZE], const struct record *record)
{
    struct writer writer = writer_of(bytes, RECORD_SIZE);
    write_uint(&writer, record->kind, 4);
    write_uint(&writer, record->count, 4);
    write_uint(&writer, record->first.slot, 8);
    write_uint(&writer, record->first.block, 4);
    write_uint(&writer, record->first.esi, 4);
    write_uint(&writer, record->check, 8);
}

struct record record_read(const uint8_t bytes[RECORD_SIZE])
{
    struct reader reader = reader_of((struct span){bytes, RECORD_SIZE});
    struct record record;
    record.kind = (uint32_t)read_uint(&reader, 4);
    record.count = (uint32_t)read_uint(&reader, 4);
    record.first.slot = read_uint(&reader, 8);
    record.first.block = (uint32_t)read_uint(&reader, 4);
    record.first.esi = (uint32_t)read_uint(&reader, 4);
    record.check = read_uint(&reader, 8);
    return record;
}

/* The part of the header that must match to the byte. The caller frees its start. */
static struct writer describe(const struct entry *entry, uint64_t code)
{
    const struct freshet_partition *partition = &entry->oti.partition;
    size_t room = FIXED_SIZE + strlen(entry->path);
    struct writer writer = writer_of(malloc(room), room);
    if (!writer.start)
        return writer;
    write_bytes(&writer, MAGIC, strlen(MAGIC));
    write_uint(&writer, VERSION, 4);
    write_uint(&writer, entry->encoding, 1);
    write_uint(&writer, entry->oti.scheme->encoding_id, 1);
    write_uint(&writer, entry->oti.scheme->instance_id, 2);
    write_uint(&writer, code, 8);
    write_uint(&writer, partition->length, 8);
    write_uint(&writer, partition->symbol_size, 4);
    write_uint(&writer, partition->blocks, 4);
    write_uint(&writer, partition->sub_blocks, 4);
    write_uint(&writer, partition->alignment, 4);
    write_uint(&writer, strlen(entry->path), 4);
    write_bytes(&writer, entry->path, strlen(entry->path));
    return writer;
}

static uint64_t variant_key(struct writer description, uint64_t variant)
{
    uint64_t hash = XXH3_64bits(description.start, description.size) & STAGING_KEY_MASK;
    return hash - hash % VARIANTS + variant;
}

bool journal_note_digest(const struct journal *journal, const struct entry *entry)
{
    uint8_t identity[IDENTITY_SIZE] = {0};
    struct writer writer = writer_of(identity, sizeof identity);
    write_uint(&writer, entry->tag, 8);
    if (entry->digest == DIGEST_KNOWN) {
        write_uint(&writer, 1, 1);
        write_bytes(&writer, entry->sha256, SHA256_SIZE);
    }
    return io_write(journal->fd, identity, sizeof identity, journal->header_size - IDENTITY_SIZE);
}

static bool same_content(const uint8_t identity[IDENTITY_SIZE], const struct entry *entry)
{
    struct reader reader = reader_of((struct span){identity, IDENTITY_SIZE});
    uint64_t tag = read_uint(&reader, 8);
    if (read_uint(&reader, 1) && entry->digest == DIGEST_KNOWN)
        return memcmp(reader.at, entry->sha256, SHA256_SIZE) == 0;
    return tag != 0 && tag == entry->tag;
}

static bool header_matches(int fd, struct writer description, const struct entry *entry)
{
    uint8_t *header = malloc(description.size + IDENTITY_SIZE);
    bool matches = header && io_read(fd, header, description.size + IDENTITY_SIZE, 0) &&
                   memcmp(header, description.start, description.size) == 0 &&
                   same_content(header + description.size, entry);
    free(header);
    return matches;
}

static bool claim(struct journal *journal, struct staging *staging, struct writer description,
                  uint64_t variant, int flags)
{
    uint64_t key = variant_key(description, variant);
    if (!staging_claim(staging, key))
        return false;
    struct staged file = staged_named(key, JOURNAL_SUFFIX);
    int fd = staged_open(staging, &file, O_RDWR | flags);
    if (fd < 0) {
        staging_unclaim(staging, key);
        return false;
    }
    *journal = (struct journal){file, fd, (uint32_t)(description.size + IDENTITY_SIZE), key};
    return true;
}

static void set_length(struct journal *journal, struct staging *staging, uint64_t length)
{
    journal->file.usage = length;
    staging->live += length;
}

/* A record that a crash has cut short will be written over. */
static bool adopt(struct journal *journal, struct staging *staging, struct writer description,
                  const struct entry *entry)
{
    struct stat status;
    if (fstat(journal->fd, &status) != 0 || status.st_size < journal->header_size ||
        !header_matches(journal->fd, description, entry))
        return false;
    uint64_t length = (uint64_t)status.st_size;
    set_length(journal, staging, length - (length - journal->header_size) % RECORD_SIZE);
    return entry->digest != DIGEST_KNOWN || journal_note_digest(journal, entry);
}

bool journal_find(struct journal *journal, struct staging *staging, const struct entry *entry,
                  uint64_t code)
{
    struct writer description = describe(entry, code);
    bool found = false;
    for (uint64_t variant = 0; description.start && !found && variant < VARIANTS; variant++) {
        struct staged file = staged_named(variant_key(description, variant), JOURNAL_SUFFIX);
        if (faccessat(staging->fd, file.name, F_OK, 0) != 0 ||
            !claim(journal, staging, description, variant, 0))
            continue;
        found = adopt(journal, staging, description, entry);
        if (!found)
            journal_release(journal, staging, true);
    }
    free(description.start);
    return found;
}

bool journal_is_of_later_version(const struct staging *staging, uint64_t key)
{
    uint8_t start[sizeof MAGIC - 1 + 4];
    struct staged file = staged_named(key, JOURNAL_SUFFIX);
    int fd = staged_open(staging, &file, O_RDONLY);
    bool is_journal =
        fd >= 0 && io_read(fd, start, sizeof start, 0) && memcmp(start, MAGIC, strlen(MAGIC)) == 0;
    io_close(&fd);
    struct reader version = reader_of((struct span){start + strlen(MAGIC), 4});
    return is_journal && read_uint(&version, 4) > VERSION;
}

/* Abandoned work on other content gives way only when no key is free. */
static bool claim_any(struct journal *journal, struct staging *staging, struct writer description)
{
    for (uint64_t try = 0; try < 2 * VARIANTS; try++) {
        int flags = O_CREAT | (try < VARIANTS ? O_EXCL : O_TRUNC);
        if (claim(journal, staging, description, try % VARIANTS, flags))
            return true;
    }
    return false;
}

bool journal_create(struct journal *journal, struct staging *staging, const struct entry *entry,
                    uint64_t code)
{
    struct writer description = describe(entry, code);
    bool made = description.start && claim_any(journal, staging, description) &&
                io_write(journal->fd, description.start, description.size, 0) &&
                journal_note_digest(journal, entry);
    free(description.start);
    if (made)
        set_length(journal, staging, journal->header_size);
    else
        journal_release(journal, staging, false);
    return made;
}

enum outcome journal_append(struct journal *journal, struct staging *staging, const char *path,
                            const uint8_t *records, size_t count)
{
    size_t size = count * RECORD_SIZE;
    if (!io_write(journal->fd, records, size, journal->file.usage))
        return outcome_failure(path, "write its journal");
    return staged_account(staging, &journal->file, path, journal->file.usage + size);
}

void journal_release(struct journal *journal, struct staging *staging, bool keep)
{
    if (!journal->file.name[0])
        return;
    io_close(&journal->fd);
    if (keep)
        staged_forget(staging, &journal->file);
    else
        staged_remove(staging, &journal->file);
    staging_unclaim(staging, journal->key);
}
