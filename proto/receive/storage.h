/*
 * One file on its way in, and the storage that the host keeps for it.
 *
 * Storage is a row of slots, each the size of a symbol. The first are the file's own source symbols
 * in order, so a block without loss is never decoded. Any other symbol waits in the slot of one
 * that is missing from its block, or in a spare slot past the file's end. The transfer chooses the
 * slots; the host writes, decodes, verifies and publishes.
 *
 * The host carries out the requests for one file in their order. It answers from the receiver's
 * thread, never from inside a request, and never after close().
 */
#ifndef PROTO_RECEIVE_STORAGE_H
#define PROTO_RECEIVE_STORAGE_H

#include "proto/entry.h"
#include "proto/fate.h"

struct transfer;

struct placement {
    uint64_t slot;
    uint32_t block;
    uint32_t esi;
};

struct byte_range {
    uint64_t offset;
    uint64_t size;
};

enum outcome {
    OUTCOME_PUBLISHED, /* and durable */
    OUTCOME_IN_PLACE,  /* the same content was there already, and is durable */
    OUTCOME_KEPT,      /* other content is there, which the user wants kept */
    OUTCOME_CORRUPT,   /* the digest is wrong; storage is left as it is, and more requests follow */
    OUTCOME_REFUSED,   /* for good */
    OUTCOME_FAILED,    /* for now, as on a full disk */
};

static inline struct disposition outcome_disposition(enum outcome outcome, enum cause cause)
{
    switch (outcome) {
    case OUTCOME_PUBLISHED:
        return (struct disposition){FATE_RECEIVED, CAUSE_NONE};
    case OUTCOME_IN_PLACE:
        return (struct disposition){FATE_IN_PLACE, CAUSE_NONE};
    case OUTCOME_KEPT:
        return (struct disposition){FATE_KEPT, cause ? cause : CAUSE_EXISTING};
    case OUTCOME_REFUSED:
        return (struct disposition){FATE_REFUSED, cause ? cause : CAUSE_UNKNOWN};
    case OUTCOME_CORRUPT:
    case OUTCOME_FAILED:
        break;
    }
    return (struct disposition){FATE_FAILED, cause ? cause : CAUSE_UNKNOWN};
}

struct storage {
    void *context;

    /* Returns the host's handle, or NULL if it has no room now. The entry has its OTI if it has any
     * content, and the code lives as long as the receiver. Answered by transfer_opened(). */
    void *(*open)(void *context, struct transfer *transfer, const struct entry *entry,
                  const struct freshet_code *code);

    /* The digest that was to follow has come. */
    void (*set_digest)(void *context, void *file, const uint8_t sha256[SHA256_SIZE]);

    /* Another session has announced the content with newer details. Never after finish(). */
    void (*set_attributes)(void *context, void *file, const struct entry *entry);

    /* Copies a symbol, padding a short one with zeros. False if the host cannot keep up. */
    bool (*write)(void *context, void *file, const struct placement *placement, struct span symbol);

    /* Every source symbol of the block has been written to its own slot. Not answered. */
    void (*complete)(void *context, void *file, uint32_t block);

    /* Try to rebuild a block from these symbols, into its slots; the host frees the list. Spare
     * slots may be written meanwhile. Answered by transfer_decoded(). */
    void (*decode)(void *context, void *file, struct placement *symbols, size_t count);

    /* Whether a finished block yields this repair symbol. Answered by transfer_audited(). */
    bool (*audit)(void *context, void *file, uint32_t block, uint32_t esi, struct span symbol);

    /* Forget a block that was finished: it will be written anew. */
    void (*discard)(void *context, void *file, uint32_t block);

    /* All blocks are finished, and no digest is to follow: verify and publish. Files with one path
     * are published in the order of these calls. Answered by transfer_ended(). */
    void (*finish)(void *context, void *file);

    /* With `keep`, a later open() of the same content goes on from what is stored. */
    void (*close)(void *context, void *file, bool keep);

    /* The session that carried the chunks with this tag has ended, though it may come back. Not
     * answered, and may be NULL. */
    void (*abandon_stream)(void *context, uint64_t tag);
};

/* Before transfer_opened(), the host may tell what an earlier process left, in any order. */
void transfer_restore_block(struct transfer *transfer, uint32_t block);
void transfer_restore_symbol(struct transfer *transfer, const struct placement *placement);
void transfer_opened(struct transfer *transfer);

/* `lacking` is 0 if the block is finished, else the least number of further symbols needed. */
void transfer_decoded(struct transfer *transfer, uint32_t block, uint32_t lacking);
void transfer_audited(struct transfer *transfer, uint32_t block, bool agrees);

/* Any outcome but PUBLISHED and CORRUPT may also come unasked, or in place of another answer. The
 * host has told the user why. Unless it is CORRUPT, close() is called from inside. */
void transfer_ended(struct transfer *transfer, enum outcome outcome, enum cause cause);

/* In place of an answer to finish(), for an ordered file: one before it has not been published
 * after all. Storage keeps the content for the next finish(). */
void transfer_postponed(struct transfer *transfer);

enum {
    MAX_UNDELIVERED_MEMBERS = 4096 /* of a bundle; with more, it ends as a whole */
};

struct undelivered_member {
    uint32_t index; /* among all the archive's members, from 0 */
    const char *path;
    bool is_regular_file;
    enum outcome outcome; /* KEPT, REFUSED or FAILED */
    enum cause cause;
};

struct bundle_outcome {
    uint64_t published; /* regular files */
    uint64_t in_place;
    uint64_t bytes_published;
    const struct undelivered_member *undelivered; /* by index */
    size_t undelivered_count;
};

/* In place of transfer_ended(), for a bundle of which every member has been tried. The outcome must
 * outlast the close() that is called from inside. */
void transfer_unpacked(struct transfer *transfer, const struct bundle_outcome *bundle);

/* Another way to the file's bytes, such as a web server. The rules are those of storage. */
struct origin {
    void *context;

    /* The ranges ascend and none is empty; the host copies them. Returns a handle, or NULL on
     * failure. Answered by transfer_fetched() for runs of whole symbols, in any order and perhaps
     * more than were asked for, and then by transfer_fetch_ended(). */
    void *(*fetch)(void *context, struct transfer *transfer, const struct entry *entry,
                   const struct byte_range *ranges, size_t count);
    void (*cancel)(void *context, void *fetch);
};

void transfer_fetched(struct transfer *transfer, uint64_t offset, struct span bytes);

enum fetch_result {
    FETCH_DONE,
    FETCH_TRY_AGAIN,
    FETCH_HOPELESS, /* the server has no such file, or another version */
};

void transfer_fetch_ended(struct transfer *transfer, enum fetch_result result);

#endif
