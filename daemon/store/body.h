/*
 * A file's row of slots: in memory if the file is small, else in a staging file with a journal.
 * Nothing exists before the first write. All calls are for the disk thread.
 */
#ifndef DAEMON_STORE_BODY_H
#define DAEMON_STORE_BODY_H

#include <sys/queue.h>

#include "daemon/store/budget.h"
#include "daemon/store/journal.h"

enum {
    SMALL_FILE_SIZE = 64 * 1024,
    MAX_SYMBOLS_AT_ONCE = 1024,
};

/* What all bodies share. Only the ones that were used last hold descriptors. */
struct shelf {
    struct staging *staging;
    struct budget *budget;
    TAILQ_HEAD(, body) open;
    size_t open_count;

    void *context;
    void (*make_room)(void *context); /* by removing abandoned work */
};

struct body {
    struct shelf *shelf;
    const struct entry *entry;
    const struct freshet_code *code;
    uint64_t code_identity; /* for the journal; see coder_identify() */
    bool resumable;

    uint8_t *memory;
    size_t memory_size;

    struct staged data;
    int fd;
    struct journal journal;
    TAILQ_ENTRY(body) link;
};

struct symbol {
    struct placement place;
    const uint8_t *bytes;
};

void body_init(struct body *body, struct shelf *shelf, const struct entry *entry,
               const struct freshet_code *code, bool resumable);

/* Takes over what an earlier run has left of the same content, if anything. */
bool body_find(struct body *body);

/* The symbols come in the order of their slots. */
enum outcome body_put(struct body *body, const struct symbol *symbols, size_t count);

enum outcome body_read(struct body *body, uint64_t slot, size_t count, uint8_t *bytes);

/* Overwrites slots with parts of a finished block, before body_note_block(). */
enum outcome body_write(struct body *body, uint64_t slot, size_t count, const uint8_t *bytes);

enum outcome body_note_block(struct body *body, uint32_t block, const uint8_t *bytes);
enum outcome body_note_discard(struct body *body, uint32_t block);
enum outcome body_note_digest(struct body *body);

/* Closes the descriptors until they are needed again. */
void body_rest(struct body *body);

/* May be called again. */
void body_release(struct body *body, bool keep);

#endif
