#include "daemon/store/staging/slots.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/queue.h>
#include <sys/stat.h>

#include "proto/base.h"

#define MAX_OPEN_FILES 32
#define MAX_IN_MEMORY (4 * SMALL_FILE_SIZE) /* with padding and spare slots */

struct slot_pool {
    struct staging *staging;
    uint64_t max_memory;
    _Atomic uint64_t memory;

    TAILQ_HEAD(, slots) open; /* those that hold descriptors, the least recently used first */
    size_t open_count;
};

struct slots {
    struct slot_pool *pool;
    const struct entry *entry;
    const struct freshet_code *code;
    size_t slot_size;
    size_t overhead;
    bool resumable;

    uint8_t *memory;
    size_t memory_size;

    struct staged_file data;
    int fd;
    struct journal journal;
    TAILQ_ENTRY(slots) link;
};

/* The pool */

struct slot_pool *slot_pool_new(struct staging *staging, uint64_t max_memory)
{
    struct slot_pool *pool = malloc(sizeof *pool);
    if (pool)
        *pool = (struct slot_pool){staging, max_memory, .open = TAILQ_HEAD_INITIALIZER(pool->open)};
    return pool;
}

void slot_pool_free(struct slot_pool *pool)
{
    assert(!pool || (pool->memory == 0 && pool->open_count == 0));
    free(pool);
}

/* Like realloc() by `more` bytes, unless that brings the pool's memory past the limit. */
static void *grow_within(struct slot_pool *pool, uint64_t limit, void *bytes, size_t size,
                         size_t more)
{
    bool fits = atomic_fetch_add(&pool->memory, more) + more <= limit;
    void *grown = fits ? realloc(bytes, size) : NULL;
    if (!grown)
        pool->memory -= more;
    return grown;
}

/* Descriptors */

/* A failure stays with the data file, and comes out at its next use. */
static void close_descriptors(struct slots *slots,
                              bool (*close_data)(struct staged_file *file, int *fd))
{
    if (slots->fd >= 0) {
        TAILQ_REMOVE(&slots->pool->open, slots, link);
        slots->pool->open_count--;
    }
    close_data(&slots->data, &slots->fd);
    journal_suspend(&slots->journal);
}

void slots_suspend(struct slots *slots)
{
    close_descriptors(slots, staged_close);
}

/* False if the open() that gave `fd` has failed. */
static bool hold_descriptor(struct slots *slots, int fd)
{
    struct slot_pool *pool = slots->pool;
    assert(slots->fd < 0);
    if (fd < 0)
        return false;
    slots->fd = fd;
    TAILQ_INSERT_TAIL(&pool->open, slots, link);
    if (++pool->open_count > MAX_OPEN_FILES)
        close_descriptors(TAILQ_FIRST(&pool->open), staged_set_aside);
    return true;
}

static struct result reopen(struct slots *slots)
{
    if (!staged_is_sound(&slots->data))
        return result_failure(slots->entry->path, "write its staging file");
    if (slots->fd >= 0) {
        TAILQ_REMOVE(&slots->pool->open, slots, link);
        TAILQ_INSERT_TAIL(&slots->pool->open, slots, link);
    } else if (!hold_descriptor(slots, staged_open(&slots->data, O_RDWR))) {
        return result_failure(slots->entry->path, "open its staging file");
    }
    return journal_reopen(&slots->journal);
}

/* In memory or on disk */

static bool is_small(const struct entry *entry)
{
    return entry->transfer_length <= SMALL_FILE_SIZE;
}

static bool has_journal(const struct slots *slots)
{
    return staged_exists(&slots->journal.file);
}

static void free_memory(struct slots *slots)
{
    slots->pool->memory -= slots->memory_size;
    free(slots->memory);
    slots->memory = NULL;
    slots->memory_size = 0;
}

/* Slots can go to disk instead, so they leave half of the pool's memory to what cannot. */
static bool grow_memory(struct slots *slots, uint64_t count)
{
    struct slot_pool *pool = slots->pool;
    uint64_t size = max64(count, oti_symbols(&slots->entry->oti)) * slots->slot_size;
    if (size <= slots->memory_size)
        return true;
    if (size > MAX_IN_MEMORY)
        return false;
    size_t more = size - slots->memory_size;
    uint8_t *memory = grow_within(pool, pool->max_memory / 2, slots->memory, size, more);
    if (!memory)
        return false;
    memset(memory + slots->memory_size, 0, more);
    slots->memory = memory;
    slots->memory_size = size;
    return true;
}

static int open_beside_journal(struct slots *slots, int flags)
{
    slots->data = staged_named(slots->pool->staging, slots->journal.key, DATA_SUFFIX);
    int fd = staged_open(&slots->data, O_RDWR | flags);
    if (fd >= 0)
        staged_watch(&slots->data, fd);
    return fd;
}

/* Without a journal the file still arrives; it only cannot be resumed. */
static struct result move_to_disk(struct slots *slots)
{
    struct staging *staging = slots->pool->staging;
    const struct entry *entry = slots->entry;
    struct result result = staging_check_room(staging, entry->path, entry->transfer_length);
    if (!is_ok(result))
        return result;
    int fd = slots->resumable && journal_create(&slots->journal)
                 ? open_beside_journal(slots, O_CREAT | O_TRUNC)
                 : staged_open_temporary(&slots->data, staging);
    if (!hold_descriptor(slots, fd) ||
        !staged_write(&slots->data, fd, slots->memory, slots->memory_size, 0))
        return result_failure(entry->path, "stage it");
    free_memory(slots);
    return RESULT_OK;
}

/* Afterwards the first `count` slots are in memory, or the descriptors are open. */
static struct result reach(struct slots *slots, uint64_t count)
{
    if (staged_exists(&slots->data))
        return reopen(slots);
    return is_small(slots->entry) && grow_memory(slots, count) ? RESULT_OK : move_to_disk(slots);
}

const uint8_t *slots_memory(const struct slots *slots)
{
    return slots->memory;
}

struct staged_file *slots_file(struct slots *slots)
{
    return &slots->data;
}

/* Beginning and ending */

struct slots *slots_new(struct slot_pool *pool, const struct entry *entry,
                        const struct freshet_code *code, bool resumable, size_t overhead)
{
    overhead += sizeof(struct slots);
    struct slots *slots = grow_within(pool, pool->max_memory, NULL, sizeof *slots, overhead);
    if (!slots)
        return NULL;
    *slots = (struct slots){
        .pool = pool,
        .entry = entry,
        .code = code,
        .slot_size = entry->oti.partition.symbol_size,
        .overhead = overhead,
        .resumable = resumable && !is_small(entry),
        .fd = -1,
        .journal = journal_of(pool->staging, entry, code),
    };
    return slots;
}

bool slots_resume(struct slots *slots)
{
    if (!slots->resumable || !journal_find(&slots->journal))
        return false;
    struct stat status;
    if (!hold_descriptor(slots, open_beside_journal(slots, 0)) || fstat(slots->fd, &status) != 0) {
        slots_release(slots, errno != ENOENT);
        return false;
    }
    staged_adopt(&slots->data, (uint64_t)status.st_blocks * S_BLKSIZE);
    slots_suspend(slots);
    return true;
}

/* The page cache may hold what an earlier process wrote, though the disk does not. */
struct recovery *slots_recover(const struct slots *slots, const atomic_bool *cancel)
{
    if (!staged_drop_cache(&slots->data))
        return NULL;
    return recovery_new(&slots->journal, slots->pool->max_memory, cancel);
}

void slots_release(struct slots *slots, bool keep)
{
    slots_suspend(slots);
    free_memory(slots);
    keep =
        keep && has_journal(slots) && staged_exists(&slots->data) && staged_end_watch(&slots->data);
    staged_release(&slots->data, keep);
    journal_release(&slots->journal, keep);
}

void slots_free(struct slots *slots)
{
    assert(!slots->memory && !staged_exists(&slots->data) && !has_journal(slots));
    slots->pool->memory -= slots->overhead;
    free(slots);
}

/* Symbols as they arrive */

/* Neighbouring slots share a call, and symbols that are neighbours in memory too share a piece. */
static bool write_symbols(struct slots *slots, const struct slot_symbol *symbols, size_t count)
{
    struct iovec pieces[MAX_SYMBOLS_AT_ONCE];
    size_t size = slots->slot_size;
    for (size_t at = 0; at < count;) {
        uint64_t first = symbols[at].placement.slot;
        int used = 0;
        for (uint64_t slot = first; at < count && symbols[at].placement.slot == slot;
             at++, slot++) {
            if (used > 0 && symbols[at].bytes == symbols[at - 1].bytes + size)
                pieces[used - 1].iov_len += size;
            else
                pieces[used++] = (struct iovec){(void *)symbols[at].bytes, size};
        }
        if (!io_write_pieces(slots->fd, pieces, used, first * size))
            return false;
    }
    return true;
}

/* The data file is sparse, so only the file system knows what it takes. */
static struct result count_usage(struct slots *slots)
{
    struct stat status;
    if (fstat(slots->fd, &status) != 0)
        return result_failure(slots->entry->path, "examine its staging file");
    uint64_t usage = (uint64_t)status.st_blocks * S_BLKSIZE;
    struct result result = staged_grow(&slots->data, usage, slots->entry->path);
    if (is_ok(result))
        staging_make_room(slots->pool->staging);
    return result;
}

struct result slots_put(struct slots *slots, const struct slot_symbol *symbols, size_t count)
{
    assert(count > 0 && count <= MAX_SYMBOLS_AT_ONCE);
    size_t size = slots->slot_size;
    struct result result = reach(slots, symbols[count - 1].placement.slot + 1);
    if (!is_ok(result))
        return result;
    if (slots->memory) {
        for (size_t i = 0; i < count; i++)
            memcpy(slots->memory + symbols[i].placement.slot * size, symbols[i].bytes, size);
        return RESULT_OK;
    }
    while (!write_symbols(slots, symbols, count))
        if (!staging_give_way(slots->pool->staging))
            return result_failure(slots->entry->path, "write its staging file");
    result = journal_note_symbols(&slots->journal, symbols, count);
    return is_ok(result) ? count_usage(slots) : result;
}

/* Blocks */

struct slot_block slots_block(struct slots *slots, uint32_t number)
{
    const struct freshet_partition *partition = &slots->entry->oti.partition;
    assert(number < partition->blocks);
    return (struct slot_block){
        .slots = slots,
        .path = slots->entry->path,
        .code = slots->code,
        .partition = partition,
        .number = number,
        .k = freshet_partition_k(partition, number),
        .first_slot = freshet_partition_first_symbol(partition, number),
        .symbol_size = slots->slot_size,
    };
}

enum direction {
    FROM_SLOTS,
    TO_SLOTS,
};

static struct result copy(struct slots *slots, enum direction direction, uint64_t first,
                          size_t count, uint8_t *bytes)
{
    struct result result = reach(slots, first + count);
    if (!is_ok(result))
        return result;
    uint64_t offset = first * slots->slot_size;
    size_t size = count * slots->slot_size;
    const char *path = slots->entry->path;
    if (!slots->memory && direction == TO_SLOTS)
        return result_of(staged_write(&slots->data, slots->fd, bytes, size, offset), path,
                         "write its staging file");
    if (!slots->memory)
        return result_of(io_read(slots->fd, bytes, size, offset), path, "read its staging file");
    uint8_t *memory = slots->memory + offset;
    memcpy(direction == TO_SLOTS ? memory : bytes, direction == TO_SLOTS ? bytes : memory, size);
    return RESULT_OK;
}

struct result slots_read(struct slots *slots, uint64_t first, size_t count, uint8_t *bytes)
{
    return copy(slots, FROM_SLOTS, first, count, bytes);
}

struct result slots_write(struct slots *slots, uint64_t first, size_t count, const uint8_t *bytes)
{
    return copy(slots, TO_SLOTS, first, count, (uint8_t *)bytes);
}

struct result slots_note_block(struct slots *slots, uint32_t block, const uint8_t *bytes)
{
    struct result result = has_journal(slots) ? reopen(slots) : RESULT_OK;
    return is_ok(result) ? journal_note_block(&slots->journal, block, bytes) : result;
}

struct result slots_note_digest(struct slots *slots, const uint8_t sha256[SHA256_SIZE])
{
    struct result result = has_journal(slots) ? reopen(slots) : RESULT_OK;
    return is_ok(result) ? journal_note_digest(&slots->journal, sha256) : result;
}
