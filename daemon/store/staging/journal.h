/*
 * What a data file holds, so that a later process can go on from it: a header that says which
 * content it is, then records in the order of the writes. docs/storage.md has the format.
 *
 * Nothing is synced and no record is believed: each carries a check of the slots that it describes,
 * which recovery compares with the data. A journal is used on the disk thread.
 */
#ifndef DAEMON_STORE_STAGING_JOURNAL_H
#define DAEMON_STORE_STAGING_JOURNAL_H

#include <stdatomic.h>

#include "daemon/store/staging/staging.h"

#define MAX_SYMBOLS_AT_ONCE 1024

/* A symbol of the full size, and the slot that it goes to. */
struct slot_symbol {
    struct placement placement;
    const uint8_t *bytes;
};

/* To be embedded, and written by journal.c alone. */
struct journal {
    struct staging *staging;
    const struct entry *entry;
    const struct freshet_code *code;
    uint64_t code_identity; /* 0 until it is needed */
    bool has_sha256;
    uint8_t sha256[SHA256_SIZE];

    struct staged_file file; /* none until it is found or created; its usage is its length */
    uint64_t key;            /* claimed while there is a file; it names the data file too */
    uint32_t header_size;
    int fd;
};

/* A journal without a file. It borrows all three. */
struct journal journal_of(struct staging *staging, const struct entry *entry,
                          const struct freshet_code *code);

/* Claims and opens an abandoned journal of the same content, if there is one. */
bool journal_find(struct journal *journal);

/* Claims a key and writes the header. It fails if all the keys for this path are in use. */
bool journal_create(struct journal *journal);

/* Closes the descriptor, and opens it again before the next note. */
void journal_suspend(struct journal *journal);
struct result journal_reopen(struct journal *journal);

/* Ends the claim, and leaves the journal without a file. */
void journal_release(struct journal *journal, bool keep);

/* Notes follow the writes that they describe. Without a file they write nothing, and succeed.
 * Symbols come in the order of their slots. A block's bytes are those of all its slots once it
 * is finished, or NULL if it is discarded. */
struct result journal_note_symbols(struct journal *journal, const struct slot_symbol *symbols,
                                   size_t count);
struct result journal_note_block(struct journal *journal, uint32_t block, const uint8_t *bytes);
struct result journal_note_digest(struct journal *journal, const uint8_t sha256[SHA256_SIZE]);

/* What a journal's data file really holds. It may be used on any thread, one at a time. */
struct recovery;

/* Reads all the data of a journal that was found, and that is left alone until recovery_free().
 * NULL with errno: ENOMEM also past `max_memory`, and ECANCELED once *cancel is set. */
struct recovery *recovery_new(const struct journal *journal, uint64_t max_memory,
                              const atomic_bool *cancel);
void recovery_free(struct recovery *recovery);

bool recovery_has_block(const struct recovery *recovery, uint32_t block);

/* The symbols of the unfinished blocks come a page at a time, and no two share a slot. Only
 * recovery_read_page() touches the disk; it is false with errno on failure. recovery_next_symbol()
 * is false at the end of the page. */
bool recovery_has_more_pages(const struct recovery *recovery);
bool recovery_read_page(struct recovery *recovery);
bool recovery_next_symbol(struct recovery *recovery, struct placement *placement);

#endif
