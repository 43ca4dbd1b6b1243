#include "daemon/store/staging/journal.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>
#if HAVE_XXHASH_DISPATCH
#include <xxh_x86dispatch.h>
#else
#include <xxhash.h>
#endif

#include "daemon/store/bitmap.h"
#include "proto/base.h"

enum {
    VARIANTS = 8,     /* contents of one path and OTI that can be staged side by side */
    FIXED_SIZE = 128, /* is room for all of the header but the path */
    CONTENT_ID_SIZE = 8 + 1 + SHA256_SIZE,
    PROBE_SYMBOL_SIZE = 8,
    RECORD_SIZE = 32,
    PAGE_RECORDS = 2048,
};

enum record_type {
    RECORD_SYMBOLS = 1, /* `count` slots hold a run of symbols */
    RECORD_BLOCK,       /* `count` slots hold a finished block */
    RECORD_DISCARD,     /* what came before about this block is void */
};

struct journal_record {
    uint32_t type;
    uint32_t count;
    struct placement first;
    uint64_t check;
};

/* Records */

static void write_record(uint8_t bytes[RECORD_SIZE], const struct journal_record *record)
{
    struct writer writer = writer_of(bytes, RECORD_SIZE);
    write_uint(&writer, record->type, 4);
    write_uint(&writer, record->count, 4);
    write_uint(&writer, record->first.slot, 8);
    write_uint(&writer, record->first.block, 4);
    write_uint(&writer, record->first.esi, 4);
    write_uint(&writer, record->check, 8);
}

static struct journal_record read_record(const uint8_t bytes[RECORD_SIZE])
{
    struct reader reader = reader_of((struct span){bytes, RECORD_SIZE});
    struct journal_record record;
    record.type = (uint32_t)read_uint(&reader, 4);
    record.count = (uint32_t)read_uint(&reader, 4);
    record.first.slot = read_uint(&reader, 8);
    record.first.block = (uint32_t)read_uint(&reader, 4);
    record.first.esi = (uint32_t)read_uint(&reader, 4);
    record.check = read_uint(&reader, 8);
    return record;
}

/* A record's check starts from its other fields, and takes in one slot after another. */
static uint64_t check_fields(const struct journal_record *record)
{
    uint8_t bytes[RECORD_SIZE];
    write_record(bytes, record);
    return XXH3_64bits(bytes, RECORD_SIZE - sizeof record->check);
}

static uint64_t check_slots(uint64_t check, const uint8_t *slots, size_t count, size_t size)
{
    for (size_t i = 0; i < count; i++)
        check = mix64(check ^ XXH3_64bits(slots + i * size, size));
    return check;
}

/* The header: a description that must match to the byte, then the content's tag and digest */

/* Codes from matrices share one name, so they are told apart by what they make of a fixed block. */
static uint64_t identify_code(const struct freshet_code *code, uint32_t k)
{
    const char *name = freshet_code_name(code);
    uint64_t identity = XXH3_64bits(name, strlen(name));
    if (strcmp(name, "matrix") != 0)
        return identity;

    uint8_t *block = malloc((size_t)k * PROBE_SYMBOL_SIZE);
    struct freshet_encoder *encoder = NULL;
    if (block && freshet_encoder_new(&encoder, code) == FRESHET_OK) {
        struct writer writer = writer_of(block, (size_t)k * PROBE_SYMBOL_SIZE);
        for (uint64_t i = 1; i <= k; i++)
            write_uint(&writer, mix64(i), PROBE_SYMBOL_SIZE);
        uint8_t symbol[PROBE_SYMBOL_SIZE];
        freshet_encoder_load(encoder, k, sizeof symbol, block);
        for (uint32_t esi = 0; freshet_encoder_symbol(encoder, esi, symbol) == FRESHET_OK; esi++)
            identity = check_slots(identity, symbol, 1, sizeof symbol);
        freshet_encoder_free(encoder);
    }
    free(block);
    return identity;
}

/* The caller frees its start, which is NULL for want of memory. */
static struct writer describe(struct journal *journal)
{
    const struct entry *entry = journal->entry;
    const struct freshet_partition *partition = &entry->oti.partition;
    size_t room = FIXED_SIZE + strlen(entry->path);
    struct writer writer = writer_of(malloc(room), room);
    if (!writer.start)
        return writer;
    if (!journal->code_identity)
        journal->code_identity = identify_code(journal->code, freshet_partition_k(partition, 0));
    write_bytes(&writer, JOURNAL_MAGIC, strlen(JOURNAL_MAGIC));
    write_uint(&writer, JOURNAL_VERSION, 4);
    write_uint(&writer, entry->encoding, 1);
    write_uint(&writer, entry->oti.scheme->encoding_id, 1);
    write_uint(&writer, entry->oti.scheme->instance_id, 2);
    write_uint(&writer, journal->code_identity, 8);
    write_uint(&writer, partition->length, 8);
    write_uint(&writer, partition->symbol_size, 4);
    write_uint(&writer, partition->blocks, 4);
    write_uint(&writer, partition->sub_blocks, 4);
    write_uint(&writer, partition->alignment, 4);
    write_uint(&writer, strlen(entry->path), 4);
    write_bytes(&writer, entry->path, strlen(entry->path));
    assert(!writer.overrun);
    return writer;
}

static uint64_t variant_key(struct writer description, uint64_t variant)
{
    uint64_t hash = XXH3_64bits(description.start, description.size) & STAGING_KEY_MASK;
    return hash - hash % VARIANTS + variant;
}

static bool write_content_id(const struct journal *journal)
{
    uint8_t id[CONTENT_ID_SIZE];
    struct writer writer = writer_of(id, sizeof id);
    write_uint(&writer, journal->entry->tag, 8);
    write_uint(&writer, journal->has_sha256, 1);
    write_bytes(&writer, journal->sha256, SHA256_SIZE);
    return staged_write(&journal->file, journal->fd, id, sizeof id,
                        journal->header_size - sizeof id);
}

static bool is_same_content(const struct journal *journal, const uint8_t id[CONTENT_ID_SIZE])
{
    struct reader reader = reader_of((struct span){id, CONTENT_ID_SIZE});
    uint64_t tag = read_uint(&reader, 8);
    if (read_uint(&reader, 1) && journal->has_sha256)
        return memcmp(reader.at, journal->sha256, SHA256_SIZE) == 0;
    return tag != 0 && tag == journal->entry->tag;
}

/* The file */

struct journal journal_of(struct staging *staging, const struct entry *entry,
                          const struct freshet_code *code)
{
    struct journal journal = {staging, entry, code, .fd = -1};
    if (entry->digest == DIGEST_KNOWN)
        journal_note_digest(&journal, entry->sha256);
    return journal;
}

static bool claim(struct journal *journal, struct writer description, uint64_t variant, int flags)
{
    assert(!staged_exists(&journal->file));
    uint64_t key = variant_key(description, variant);
    struct staged_file file = staged_named(journal->staging, key, JOURNAL_SUFFIX);
    if (!(flags & O_CREAT) && faccessat(staging_fd(journal->staging), file.name, F_OK, 0) != 0)
        return false;
    if (!staging_claim(journal->staging, key))
        return false;
    bool is_off_limits = (flags & O_TRUNC) && staging_is_of_later_version(journal->staging, key);
    journal->fd = is_off_limits ? -1 : staged_open(&file, O_RDWR | flags);
    if (journal->fd < 0) {
        staging_unclaim(journal->staging, key);
        return false;
    }
    journal->file = file;
    journal->key = key;
    journal->header_size = (uint32_t)(description.size + CONTENT_ID_SIZE);
    return true;
}

/* A record that a crash has cut short will be written over. */
static bool adopt(struct journal *journal, struct writer description)
{
    struct stat status;
    uint8_t *header = malloc(journal->header_size);
    bool matches = header && fstat(journal->fd, &status) == 0 &&
                   status.st_size >= journal->header_size &&
                   io_read(journal->fd, header, journal->header_size, 0) &&
                   memcmp(header, description.start, description.size) == 0 &&
                   is_same_content(journal, header + description.size);
    free(header);
    if (!matches)
        return false;
    uint64_t length = (uint64_t)status.st_size;
    staged_adopt(&journal->file, length - (length - journal->header_size) % RECORD_SIZE);
    return !journal->has_sha256 || write_content_id(journal);
}

bool journal_find(struct journal *journal)
{
    struct writer description = describe(journal);
    bool found = false;
    for (uint64_t variant = 0; description.start && !found && variant < VARIANTS; variant++) {
        found = claim(journal, description, variant, 0) && adopt(journal, description);
        if (!found)
            journal_release(journal, true);
    }
    free(description.start);
    return found;
}

/* Abandoned work on other content gives way only when no key is free. */
bool journal_create(struct journal *journal)
{
    struct writer description = describe(journal);
    bool made = false;
    for (uint64_t try = 0; description.start && !made && try < 2 * VARIANTS; try++)
        made = claim(journal, description, try % VARIANTS,
                     O_CREAT | (try < VARIANTS ? O_EXCL : O_TRUNC));
    made = made &&
           staged_write(&journal->file, journal->fd, description.start, description.size, 0) &&
           write_content_id(journal);
    free(description.start);
    if (made)
        staged_set_usage(&journal->file, journal->header_size);
    else
        journal_release(journal, false);
    return made;
}

void journal_suspend(struct journal *journal)
{
    io_close(&journal->fd);
}

struct result journal_reopen(struct journal *journal)
{
    if (!staged_exists(&journal->file) || journal->fd >= 0)
        return RESULT_OK;
    journal->fd = staged_open(&journal->file, O_RDWR);
    return result_of(journal->fd >= 0, journal->entry->path, "open its journal");
}

void journal_release(struct journal *journal, bool keep)
{
    if (!staged_exists(&journal->file))
        return;
    io_close(&journal->fd);
    staged_release(&journal->file, keep);
    staging_unclaim(journal->staging, journal->key);
}

/* Notes */

static struct result append(struct journal *journal, const uint8_t *records, size_t count)
{
    assert(journal->fd >= 0);
    size_t size = count * RECORD_SIZE;
    if (!staged_write(&journal->file, journal->fd, records, size, journal->file.usage))
        return result_failure(journal->entry->path, "write its journal");
    return staged_grow(&journal->file, journal->file.usage + size, journal->entry->path);
}

static bool continues(const struct journal_record *run, const struct placement *next)
{
    return next->block == run->first.block && next->slot == run->first.slot + run->count &&
           next->esi == run->first.esi + run->count;
}

struct result journal_note_symbols(struct journal *journal, const struct slot_symbol *symbols,
                                   size_t count)
{
    assert(count <= MAX_SYMBOLS_AT_ONCE);
    if (!staged_exists(&journal->file))
        return RESULT_OK;
    size_t size = journal->entry->oti.partition.symbol_size;
    uint8_t records[MAX_SYMBOLS_AT_ONCE * RECORD_SIZE];
    size_t used = 0;
    for (size_t at = 0; at < count;) {
        struct journal_record run = {RECORD_SYMBOLS, .count = 1, .first = symbols[at].placement};
        while (at + run.count < count && continues(&run, &symbols[at + run.count].placement))
            run.count++;
        run.check = check_fields(&run);
        for (size_t end = at + run.count; at < end; at++)
            run.check = check_slots(run.check, symbols[at].bytes, 1, size);
        write_record(records + RECORD_SIZE * used++, &run);
    }
    return append(journal, records, used);
}

struct result journal_note_block(struct journal *journal, uint32_t block, const uint8_t *bytes)
{
    if (!staged_exists(&journal->file))
        return RESULT_OK;
    const struct freshet_partition *partition = &journal->entry->oti.partition;
    struct journal_record record = {bytes ? RECORD_BLOCK : RECORD_DISCARD, .first.block = block};
    if (bytes) {
        record.count = freshet_partition_k(partition, block);
        record.first.slot = freshet_partition_first_symbol(partition, block);
    }
    record.check = check_slots(check_fields(&record), bytes, record.count, partition->symbol_size);
    uint8_t written[RECORD_SIZE];
    write_record(written, &record);
    return append(journal, written, 1);
}

struct result journal_note_digest(struct journal *journal, const uint8_t sha256[SHA256_SIZE])
{
    journal->has_sha256 = true;
    memcpy(journal->sha256, sha256, SHA256_SIZE);
    bool noted = !staged_exists(&journal->file) || write_content_id(journal);
    return result_of(noted, journal->entry->path, "write its journal");
}

/* Recovery. The records are checked from the last to the first, so that the last word on a slot
 * or a block is met first. */

struct recovered_block {
    uint32_t source_symbols; /* that are in their own slots */
    bool finished;
    bool decided; /* earlier records say nothing about it */
};

struct recovery {
    const struct journal *journal;
    const struct freshet_partition *partition;
    int data_fd; /* these two only within a call, since even close() may wait for a server */
    int journal_fd;
    uint64_t source_slots;
    uint64_t slots;
    uint64_t records;

    struct recovered_block *blocks;
    uint8_t *taken; /* a bit for each slot that a valid run covers */
    uint8_t *valid; /* a bit for each record that is a valid run */

    uint64_t page_end; /* the record after the last that recovery_read_page() has read */
    uint64_t next_record;
    struct journal_record run; /* what recovery_next_symbol() has left of the one before that */
    uint8_t page[PAGE_RECORDS * RECORD_SIZE];
    uint8_t buffer[256 * KIB];
};

static bool prepare(struct recovery *recovery, uint64_t max_memory)
{
    const struct journal *journal = recovery->journal;
    struct staged_file data = staged_named(journal->staging, journal->key, DATA_SUFFIX);
    struct stat status;
    recovery->data_fd = staged_open(&data, O_RDONLY);
    recovery->journal_fd = staged_open(&journal->file, O_RDONLY);
    if (recovery->data_fd < 0 || recovery->journal_fd < 0 || fstat(recovery->data_fd, &status) != 0)
        return false;

    recovery->source_slots = oti_symbols(&journal->entry->oti);
    recovery->slots = max64(recovery->source_slots,
                            divide_up((uint64_t)status.st_size, recovery->partition->symbol_size));
    recovery->records = (journal->file.usage - journal->header_size) / RECORD_SIZE;
    uint64_t memory = bitmap_size(recovery->slots) + bitmap_size(recovery->records) +
                      (uint64_t)recovery->partition->blocks * sizeof *recovery->blocks;
    if (memory > max_memory) {
        errno = ENOMEM;
        return false;
    }
    recovery->blocks = calloc(recovery->partition->blocks, sizeof *recovery->blocks);
    recovery->taken = calloc(bitmap_size(recovery->slots), 1);
    recovery->valid = calloc(bitmap_size(recovery->records), 1);
    return recovery->blocks && recovery->taken && recovery->valid;
}

/* Reads the page that has this record, for record_at(). */
static bool load_page(struct recovery *recovery, uint64_t number)
{
    uint64_t offset =
        recovery->journal->header_size + number / PAGE_RECORDS * sizeof recovery->page;
    return io_read(recovery->journal_fd, recovery->page, sizeof recovery->page, offset);
}

static struct journal_record record_at(const struct recovery *recovery, uint64_t number)
{
    return read_record(recovery->page + number % PAGE_RECORDS * RECORD_SIZE);
}

/* Slots that cannot be read are as good as lost. */
static bool check_holds(struct recovery *recovery, const struct journal_record *record)
{
    size_t size = recovery->partition->symbol_size;
    uint64_t check = check_fields(record);
    for (uint64_t done = 0, piece; done < record->count; done += piece) {
        piece = min64(record->count - done, sizeof recovery->buffer / size);
        if (!io_read(recovery->data_fd, recovery->buffer, piece * size,
                     (record->first.slot + done) * size))
            return false;
        check = check_slots(check, recovery->buffer, piece, size);
    }
    return check == record->check;
}

static bool run_is_possible(const struct recovery *recovery, const struct journal_record *run,
                            uint64_t first_slot, uint32_t k)
{
    uint32_t esi_count = freshet_code_esi_count(recovery->journal->code, k);
    uint64_t slot = run->first.slot;
    if (run->count > MAX_SYMBOLS_AT_ONCE || slot >= recovery->slots ||
        run->count > recovery->slots - slot || (uint64_t)run->first.esi + run->count > esi_count)
        return false;
    for (; slot < run->first.slot + run->count; slot++) {
        bool is_another_blocks = slot < recovery->source_slots && slot - first_slot >= k;
        if (is_another_blocks || bitmap_has(recovery->taken, slot))
            return false;
    }
    return true;
}

static bool take_run(struct recovery *recovery, const struct journal_record *run,
                     uint64_t first_slot, uint32_t k)
{
    if (!run_is_possible(recovery, run, first_slot, k) || !check_holds(recovery, run))
        return false;
    for (uint32_t i = 0; i < run->count; i++)
        bitmap_put(recovery->taken, run->first.slot + i, true);

    struct recovered_block *block = &recovery->blocks[run->first.block];
    if (run->first.esi < k && run->first.slot == first_slot + run->first.esi)
        block->source_symbols += (uint32_t)min64(run->count, k - run->first.esi);
    if (block->source_symbols == k && recovery->partition->sub_blocks == 1 &&
        freshet_code_is_systematic(recovery->journal->code))
        block->finished = block->decided = true;
    return true;
}

/* Returns whether the record is a run of symbols that are there. */
static bool take_record(struct recovery *recovery, struct journal_record record)
{
    uint32_t number = record.first.block;
    if (number >= recovery->partition->blocks || recovery->blocks[number].decided)
        return false;
    struct recovered_block *block = &recovery->blocks[number];
    uint64_t first_slot = freshet_partition_first_symbol(recovery->partition, number);
    uint32_t k = freshet_partition_k(recovery->partition, number);

    if (record.type == RECORD_SYMBOLS)
        return take_run(recovery, &record, first_slot, k);
    if (record.type == RECORD_BLOCK && record.first.slot == first_slot && record.count == k)
        block->finished = block->decided = check_holds(recovery, &record);
    if (record.type == RECORD_DISCARD && record.count == 0)
        block->decided = check_holds(recovery, &record);
    return false;
}

static bool take_records(struct recovery *recovery, const atomic_bool *cancel)
{
    for (uint64_t end = recovery->records; end > 0; end--) {
        if (*cancel) {
            errno = ECANCELED;
            return false;
        }
        if ((end == recovery->records || end % PAGE_RECORDS == 0) && !load_page(recovery, end - 1))
            return false;
        bitmap_put(recovery->valid, end - 1, take_record(recovery, record_at(recovery, end - 1)));
    }
    return true;
}

struct recovery *recovery_new(const struct journal *journal, uint64_t max_memory,
                              const atomic_bool *cancel)
{
    struct recovery *recovery = calloc(1, sizeof *recovery);
    if (!recovery)
        return NULL;
    recovery->journal = journal;
    recovery->partition = &journal->entry->oti.partition;
    bool is_read = prepare(recovery, max_memory) && take_records(recovery, cancel);
    io_close(&recovery->data_fd);
    io_close(&recovery->journal_fd);
    if (is_read)
        return recovery;
    recovery_free(recovery);
    return NULL;
}

void recovery_free(struct recovery *recovery)
{
    if (!recovery)
        return;
    free(recovery->blocks);
    free(recovery->taken);
    free(recovery->valid);
    free(recovery);
}

bool recovery_has_block(const struct recovery *recovery, uint32_t block)
{
    assert(block < recovery->partition->blocks);
    return recovery->blocks[block].finished;
}

bool recovery_has_more_pages(const struct recovery *recovery)
{
    return recovery->page_end < recovery->records;
}

bool recovery_read_page(struct recovery *recovery)
{
    assert(recovery->next_record == recovery->page_end);
    recovery->page_end = min64(recovery->next_record + PAGE_RECORDS, recovery->records);
    recovery->journal_fd = staged_open(&recovery->journal->file, O_RDONLY);
    bool is_read = recovery->journal_fd >= 0 && load_page(recovery, recovery->next_record);
    io_close(&recovery->journal_fd);
    return is_read;
}

/* The file is being read a second time, so its block numbers are checked again. */
bool recovery_next_symbol(struct recovery *recovery, struct placement *placement)
{
    while (recovery->run.count == 0) {
        if (recovery->next_record == recovery->page_end)
            return false;
        struct journal_record run = record_at(recovery, recovery->next_record);
        if (bitmap_has(recovery->valid, recovery->next_record++) &&
            run.first.block < recovery->partition->blocks &&
            !recovery_has_block(recovery, run.first.block))
            recovery->run = run;
    }
    *placement = recovery->run.first;
    recovery->run.first.slot++;
    recovery->run.first.esi++;
    recovery->run.count--;
    return true;
}
