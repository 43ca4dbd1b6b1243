/*
 * What a staging file holds, so that a later run can go on from it: a header that says which
 * content it is, then records in the order of the writes. docs/storage.md has the format.
 *
 * Nothing is synced and no record is believed: each carries a check of the slots that it describes.
 */
#ifndef DAEMON_STORE_JOURNAL_H
#define DAEMON_STORE_JOURNAL_H

#include "daemon/store/staging.h"

enum {
    RECORD_SIZE = 32
};

enum record_kind {
    RECORD_SYMBOLS = 1, /* `count` slots hold symbols with ascending ESIs */
    RECORD_BLOCK,       /* `count` slots hold a finished block */
    RECORD_DISCARD,     /* what came before about this block is void */
};

struct record {
    uint32_t kind;
    uint32_t count;
    struct placement first;
    uint64_t check;
};

struct journal {
    struct staged file; /* its usage is its length */
    int fd;
    uint32_t header_size;
    uint64_t key;
};

/* A record's check starts from its other fields, and takes in one slot after another. */
uint64_t record_check_start(const struct record *record);
uint64_t record_check_slots(uint64_t check, const uint8_t *slots, size_t count, size_t size);

void record_write(uint8_t bytes[RECORD_SIZE], const struct record *record);
struct record record_read(const uint8_t bytes[RECORD_SIZE]);

/* Claims and opens the journal of the same content, if an earlier run has left one. `code` is
 * the identity of the code. */
bool journal_find(struct journal *journal, struct staging *staging, const struct entry *entry,
                  uint64_t code);

/* Whether the key has a journal whose format is newer than this program. */
bool journal_is_of_later_version(const struct staging *staging, uint64_t key);

/* Claims a key and writes the header. It fails if all the keys for this path are in use. */
bool journal_create(struct journal *journal, struct staging *staging, const struct entry *entry,
                    uint64_t code);

/* Adds the entry's digest to the header. */
bool journal_note_digest(const struct journal *journal, const struct entry *entry);

enum outcome journal_append(struct journal *journal, struct staging *staging, const char *path,
                            const uint8_t *records, size_t count);

/* Ends the claim, if there is a journal. */
void journal_release(struct journal *journal, struct staging *staging, bool keep);

#endif
