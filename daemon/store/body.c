#include "daemon/store/body.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "proto/base.h"

enum {
    MAX_OPEN_BODIES = 32,
    MAX_MEMORY_SIZE = 4 * SMALL_FILE_SIZE, /* with padding and spare slots */
};

static size_t slot_size(const struct body *body)
{
    return body->entry->oti.partition.symbol_size;
}

static bool is_small(const struct body *body)
{
    return body->entry->transfer_length <= SMALL_FILE_SIZE;
}

static bool has_journal(const struct body *body)
{
    return body->journal.file.name[0];
}

void body_init(struct body *body, struct shelf *shelf, const struct entry *entry,
               const struct freshet_code *code, bool resumable)
{
    *body = (struct body){.shelf = shelf, .entry = entry, .code = code, .fd = -1, .journal.fd = -1};
    body->resumable = resumable && !is_small(body);
}

/* Descriptors */

void body_rest(struct body *body)
{
    if (body->fd >= 0) {
        TAILQ_REMOVE(&body->shelf->open, body, link);
        body->shelf->open_count--;
    }
    io_close(&body->fd);
    io_close(&body->journal.fd);
}

static bool hold(struct body *body, int fd)
{
    struct shelf *shelf = body->shelf;
    if (fd < 0)
        return false;
    body->fd = fd;
    TAILQ_INSERT_TAIL(&shelf->open, body, link);
    if (++shelf->open_count > MAX_OPEN_BODIES)
        body_rest(TAILQ_FIRST(&shelf->open));
    return true;
}

static enum outcome wake(struct body *body)
{
    struct shelf *shelf = body->shelf;
    if (body->fd >= 0) {
        TAILQ_REMOVE(&shelf->open, body, link);
        TAILQ_INSERT_TAIL(&shelf->open, body, link);
    } else if (!hold(body, staged_open(shelf->staging, &body->data, O_RDWR))) {
        return outcome_failure(body->entry->path, "open its staging file");
    }
    if (has_journal(body) && body->journal.fd < 0) {
        body->journal.fd = staged_open(shelf->staging, &body->journal.file, O_RDWR);
        if (body->journal.fd < 0)
            return outcome_failure(body->entry->path, "open its journal");
    }
    return OUTCOME_OK;
}

/* The staging file is sparse, so only the file system knows what it takes. */
static enum outcome account(struct body *body)
{
    struct stat status;
    if (fstat(body->fd, &status) != 0)
        return outcome_failure(body->entry->path, "examine its staging file");
    struct staging *staging = body->shelf->staging;
    enum outcome outcome = staged_account(staging, &body->data, body->entry->path,
                                          (uint64_t)status.st_blocks * S_BLKSIZE);
    if (outcome == OUTCOME_OK && staging->live + staging->abandoned > staging->limit)
        body->shelf->make_room(body->shelf->context);
    return outcome;
}

/* Where the slots live */

bool body_find(struct body *body)
{
    struct staging *staging = body->shelf->staging;
    if (!body->resumable ||
        !journal_find(&body->journal, staging, body->entry, body->code_identity))
        return false;
    body->data = staged_named(body->journal.key, DATA_SUFFIX);
    struct stat status;
    if (!hold(body, staged_open(staging, &body->data, O_RDWR)) || fstat(body->fd, &status) != 0) {
        body_release(body, errno != ENOENT);
        return false;
    }
    body->data.usage = (uint64_t)status.st_blocks * S_BLKSIZE;
    staging->live += body->data.usage;
    staging->abandoned -= min64(staging->abandoned, body->data.usage + body->journal.file.usage);
    body_rest(body);
    return true;
}

static void free_memory(struct body *body)
{
    budget_give(body->shelf->budget, body->memory_size);
    free(body->memory);
    body->memory = NULL;
    body->memory_size = 0;
}

static bool grow_memory(struct body *body, uint64_t slots)
{
    uint64_t size = max64(slots, oti_symbols(&body->entry->oti)) * slot_size(body);
    if (size <= body->memory_size)
        return true;
    if (size > MAX_MEMORY_SIZE || !budget_take(body->shelf->budget, size - body->memory_size, true))
        return false;
    uint8_t *memory = realloc(body->memory, size);
    if (!memory) {
        budget_give(body->shelf->budget, size - body->memory_size);
        return false;
    }
    memset(memory + body->memory_size, 0, size - body->memory_size);
    body->memory = memory;
    body->memory_size = size;
    return true;
}

/* Without a journal the file still arrives; it only cannot be resumed. */
static int create_data(struct body *body)
{
    struct staging *staging = body->shelf->staging;
    if (!body->resumable ||
        !journal_create(&body->journal, staging, body->entry, body->code_identity))
        return staged_create_temporary(staging, &body->data);
    body->data = staged_named(body->journal.key, DATA_SUFFIX);
    return staged_open(staging, &body->data, O_RDWR | O_CREAT | O_TRUNC);
}

static enum outcome move_to_disk(struct body *body)
{
    const struct entry *entry = body->entry;
    enum outcome outcome = staging_admit(body->shelf->staging, entry->path, entry->transfer_length);
    if (outcome != OUTCOME_OK)
        return outcome;
    if (!hold(body, create_data(body)) || !io_write(body->fd, body->memory, body->memory_size, 0))
        return outcome_failure(entry->path, "stage it");
    free_memory(body);
    return OUTCOME_OK;
}

/* Afterwards the first `slots` are in memory, or the descriptors are open. */
static enum outcome reach(struct body *body, uint64_t slots)
{
    if (body->data.name[0])
        return wake(body);
    return is_small(body) && grow_memory(body, slots) ? OUTCOME_OK : move_to_disk(body);
}

void body_release(struct body *body, bool keep)
{
    struct staging *staging = body->shelf->staging;
    body_rest(body);
    free_memory(body);
    keep = keep && has_journal(body) && body->data.name[0];
    if (keep) {
        staging->abandoned += body->data.usage + body->journal.file.usage;
        staged_forget(staging, &body->data);
    } else {
        staged_remove(staging, &body->data);
    }
    journal_release(&body->journal, staging, keep);
}

/* Reading and writing */

static bool write_symbols(struct body *body, const struct symbol *symbols, size_t count)
{
    struct iovec pieces[MAX_SYMBOLS_AT_ONCE];
    size_t size = slot_size(body);
    for (size_t at = 0; at < count;) {
        uint64_t first = symbols[at].place.slot;
        int used = 0;
        for (uint64_t slot = first; at < count && symbols[at].place.slot == slot; at++, slot++) {
            if (used > 0 && symbols[at].bytes == symbols[at - 1].bytes + size)
                pieces[used - 1].iov_len += size;
            else
                pieces[used++] = (struct iovec){(void *)symbols[at].bytes, size};
        }
        if (!io_write_pieces(body->fd, pieces, used, first * size))
            return false;
    }
    return true;
}

static bool continues(const struct record *run, const struct placement *place)
{
    return place->block == run->first.block && place->slot == run->first.slot + run->count &&
           place->esi == run->first.esi + run->count;
}

static enum outcome note_symbols(struct body *body, const struct symbol *symbols, size_t count)
{
    uint8_t records[MAX_SYMBOLS_AT_ONCE * RECORD_SIZE];
    size_t used = 0;
    for (size_t at = 0; at < count;) {
        struct record run = {.kind = RECORD_SYMBOLS, .count = 1, .first = symbols[at].place};
        while (at + run.count < count && continues(&run, &symbols[at + run.count].place))
            run.count++;
        run.check = record_check_start(&run);
        for (size_t end = at + run.count; at < end; at++)
            run.check = record_check_slots(run.check, symbols[at].bytes, 1, slot_size(body));
        record_write(records + RECORD_SIZE * used++, &run);
    }
    return journal_append(&body->journal, body->shelf->staging, body->entry->path, records, used);
}

enum outcome body_put(struct body *body, const struct symbol *symbols, size_t count)
{
    size_t size = slot_size(body);
    enum outcome outcome = reach(body, symbols[count - 1].place.slot + 1);
    if (outcome != OUTCOME_OK)
        return outcome;
    if (body->memory) {
        for (size_t i = 0; i < count; i++)
            memcpy(body->memory + symbols[i].place.slot * size, symbols[i].bytes, size);
        return OUTCOME_OK;
    }
    if (!write_symbols(body, symbols, count))
        return outcome_failure(body->entry->path, "write its staging file");
    if (has_journal(body))
        outcome = note_symbols(body, symbols, count);
    return outcome == OUTCOME_OK ? account(body) : outcome;
}

enum outcome body_read(struct body *body, uint64_t slot, size_t count, uint8_t *bytes)
{
    size_t size = slot_size(body);
    enum outcome outcome = reach(body, slot + count);
    if (outcome != OUTCOME_OK)
        return outcome;
    if (body->memory)
        memcpy(bytes, body->memory + slot * size, count * size);
    else if (!io_read(body->fd, bytes, count * size, slot * size))
        return outcome_failure(body->entry->path, "read its staging file");
    return OUTCOME_OK;
}

enum outcome body_write(struct body *body, uint64_t slot, size_t count, const uint8_t *bytes)
{
    size_t size = slot_size(body);
    enum outcome outcome = reach(body, slot + count);
    if (outcome != OUTCOME_OK)
        return outcome;
    if (body->memory)
        memcpy(body->memory + slot * size, bytes, count * size);
    else if (!io_write(body->fd, bytes, count * size, slot * size))
        return outcome_failure(body->entry->path, "write its staging file");
    return OUTCOME_OK;
}

static enum outcome note(struct body *body, struct record record, const uint8_t *slots)
{
    if (!has_journal(body))
        return OUTCOME_OK;
    enum outcome outcome = wake(body);
    if (outcome != OUTCOME_OK)
        return outcome;
    uint8_t bytes[RECORD_SIZE];
    record.check =
        record_check_slots(record_check_start(&record), slots, record.count, slot_size(body));
    record_write(bytes, &record);
    return journal_append(&body->journal, body->shelf->staging, body->entry->path, bytes, 1);
}

enum outcome body_note_block(struct body *body, uint32_t block, const uint8_t *bytes)
{
    const struct freshet_partition *partition = &body->entry->oti.partition;
    struct record record = {
        .kind = RECORD_BLOCK,
        .count = freshet_partition_k(partition, block),
        .first = {.slot = freshet_partition_first_symbol(partition, block), .block = block},
    };
    return note(body, record, bytes);
}

enum outcome body_note_discard(struct body *body, uint32_t block)
{
    return note(body, (struct record){.kind = RECORD_DISCARD, .first.block = block}, NULL);
}

enum outcome body_note_digest(struct body *body)
{
    if (!has_journal(body))
        return OUTCOME_OK;
    enum outcome outcome = wake(body);
    if (outcome == OUTCOME_OK && !journal_note_digest(&body->journal, body->entry))
        return outcome_failure(body->entry->path, "write its journal");
    return outcome;
}
