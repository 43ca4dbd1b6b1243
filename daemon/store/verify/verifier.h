/*
 * Reads one file's bytes in order, undoes their content encoding, and checks the content against
 * what was announced. The finished start of a large file is hashed while the rest arrives.
 *
 * The calls are for the event loop, and the work is done on the hashing thread. Each piece of work
 * ends with one callback, on the event loop, in the order of their starts.
 */
#ifndef DAEMON_STORE_VERIFY_VERIFIER_H
#define DAEMON_STORE_VERIFY_VERIFIER_H

#include "daemon/store/publish/publication.h"
#include "daemon/store/staging/slots.h"
#include "daemon/worker.h"

/* All that it points to is borrowed for the verifier's life. */
struct verifier_config {
    struct worker *worker;
    struct staging *staging;
    const struct entry *entry;
    struct slots *slots;
    uint64_t max_growth;       /* max-decompressed */
    bool starts_writeback;     /* since the content is going to be synced as it is */
    const atomic_bool *cancel; /* cuts work short, which is then abandoned */

    void (*hashed)(void *context, struct result result,
                   bool slots_spoilt); /* ends verifier_hash_ahead() */
    publication_done *verified;        /* ends verifier_finish() */
    void *context;
};

struct verifier;

/* What a verifier takes while the file arrives. It is 0 for a file that is too small to be hashed
 * ahead, and so needs none before the end. */
size_t verifier_memory(const struct entry *entry);

/* Not before the slots' first write, if they are to have any. NULL for want of memory. */
struct verifier *verifier_new(const struct verifier_config *config);

/* Removes content that was not published, so it is not for the event loop. */
void verifier_free(struct verifier *verifier);

/* Only for a file that is hashed ahead: a block has been finished, or has been discarded. */
void verifier_note_block(struct verifier *verifier, uint32_t block, bool finished);

/* Starts on a slice of the finished blocks, if there are enough and no slice is under way. */
bool verifier_hash_ahead(struct verifier *verifier);

/* Hashes the rest, and checks it against `newest`, the entry with its digest. The slots are lent
 * until the callback. If its result is OK, the content is the slots' file or one of the verifier's
 * own. After CORRUPT the slots may be mended, and this may be called again. */
void verifier_finish(struct verifier *verifier, struct entry newest);

#endif
