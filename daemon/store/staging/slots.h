/*
 * One file's row of slots (proto/receive/storage.h): in memory if the file is small, else in a data
 * file with a journal. Nothing exists on disk before the first write.
 *
 * Slots are made and freed on the event loop, and used on the disk thread. While that has no
 * request for them, one other thread may use slots_recover(), slots_memory() and slots_file().
 */
#ifndef DAEMON_STORE_STAGING_SLOTS_H
#define DAEMON_STORE_STAGING_SLOTS_H

#include "daemon/store/staging/journal.h"

/* A file up to this size stays in memory while there is enough, and is never resumed. */
#define SMALL_FILE_SIZE (64 * KIB)

/* What all open files share: a limit on their memory, and another on their descriptors. */
struct slot_pool;
struct slots;

/* A source block, and where it lies in the slots. */
struct slot_block {
    struct slots *slots;
    const char *path;
    const struct freshet_code *code;
    const struct freshet_partition *partition;
    uint32_t number;
    uint32_t k;
    uint64_t first_slot;
    size_t symbol_size;
};

/* It borrows the staging directory. NULL for want of memory. */
struct slot_pool *slot_pool_new(struct staging *staging, uint64_t max_memory);
void slot_pool_free(struct slot_pool *pool);

/* Borrows the entry and the code. `overhead` is the memory that the caller needs for the file,
 * which counts against the pool's limit too. NULL if there is no room. */
struct slots *slots_new(struct slot_pool *pool, const struct entry *entry,
                        const struct freshet_code *code, bool resumable, size_t overhead);

/* Gives up the memory and the files; with `keep`, those that are sound and can be resumed stay as
 * abandoned work. It may be called again, and must be called before slots_free() if the slots were
 * used. */
void slots_release(struct slots *slots, bool keep);
void slots_free(struct slots *slots);

/* Takes over the abandoned work on the same content, if there is any. slots_recover() then tells
 * what that holds, on the terms of recovery_new(). */
bool slots_resume(struct slots *slots);
struct recovery *slots_recover(const struct slots *slots, const atomic_bool *cancel);

/* Writes symbols as they have arrived, sorted by slot: at least one, and MAX_SYMBOLS_AT_ONCE at
 * most. Like all that follow, it may fail for want of disk space or by an error of the disk. */
struct result slots_put(struct slots *slots, const struct slot_symbol *symbols, size_t count);

struct slot_block slots_block(struct slots *slots, uint32_t number);
struct result slots_read(struct slots *slots, uint64_t first, size_t count, uint8_t *bytes);

/* Overwrites slots with parts of a finished block. slots_note_block() follows, with all of it. */
struct result slots_write(struct slots *slots, uint64_t first, size_t count, const uint8_t *bytes);

/* What a later process must know in order to resume. A discarded block has no bytes. */
struct result slots_note_block(struct slots *slots, uint32_t block, const uint8_t *bytes);
struct result slots_note_digest(struct slots *slots, const uint8_t sha256[SHA256_SIZE]);

/* Closes the descriptors until they are needed again. */
void slots_suspend(struct slots *slots);

/* The slots are in one of these two, or nowhere before the first write. The file may be published
 * as it is, which leaves it none. */
const uint8_t *slots_memory(const struct slots *slots);
struct staged_file *slots_file(struct slots *slots);

#endif
