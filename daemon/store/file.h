/*
 * One open file, and the store's parts as the file's steps see them.
 *
 * A file goes from the disk thread (opening.c, file.c) over the hashing thread (verify.c) to the
 * publishing thread. Each hands it back to the event loop, and each keeps the order, so files are
 * published as they were finished. On the side, it may be resumed (resume.c) or found in place
 * (twin.c).
 */
#ifndef DAEMON_STORE_FILE_H
#define DAEMON_STORE_FILE_H

#include "daemon/store/coder.h"
#include "daemon/store/digest.h"
#include "daemon/store/publisher.h"
#include "daemon/store/queue.h"

struct workshop {
    struct destination destination;
    struct bundle_limits limits;
    uint64_t max_block_size;
    struct budget budget;

    struct write_queue *queue;
    struct worker *hasher;
    struct worker *resumer;
    struct publisher *publisher;

    /* The disk thread's own. */
    struct shelf shelf;
    struct coder coder;

    /* The event loop's own. */
    LIST_HEAD(, file) files;
    STAILQ_HEAD(, resumption) resumptions;
    size_t audits;
    void *context;
    void (*progressed)(void *context);
};

struct file {
    struct queued_body queued;
    struct workshop *workshop;
    struct transfer *transfer;
    struct entry entry; /* a digest that follows is filled in on the disk thread */
    const EVP_MD *algorithm;
    size_t charge;       /* on the budget */
    atomic_bool unheard; /* nobody waits for answers any more, so long work is cut short */

    /* What the disk thread has found when opening. */
    struct forecast forecast;
    bool has_past;

    /* The event loop's own. */
    LIST_ENTRY(file) link;
    struct entry details; /* the newest; the other fields are unused */
    unsigned pending;     /* requests and jobs that refer to the file */
    bool came_with_digest;
    bool awaits_digest;
    bool held;      /* its opening waits for the comparison with a twin */
    bool resuming;  /* the body is lent to another thread */
    bool finishing; /* likewise */
    bool closed;
    bool keep;
    enum {
        BODY_HELD,
        BODY_RELEASING,
        BODY_RELEASED
    } release;
    bool last_request;
    struct disk_request closing;
    struct disk_request starving; /* stands in, once, for a request that there was no memory for */
    struct verifier *verifier;
};

struct storage file_storage(struct workshop *workshop);

/* For the queue's host. */
void file_body_failed(struct queued_body *queued);

/* What to publish, once the digest is known. It borrows the file's strings. */
struct entry file_newest_entry(const struct file *file);

/* Tells the transfer, if it is listening. */
void file_end(struct file *file, enum outcome outcome);

/* No transfer listens any more. */
void file_silence_all(struct workshop *workshop);

/* Ends one count of `pending`. */
void file_drop(struct file *file);

void file_free(struct file *file);

/* opening.c: two of the functions of storage, and the way on for a file that was held. */
void *file_open(void *context, struct transfer *transfer, const struct entry *entry,
                const struct freshet_code *code);
void file_set_digest(void *context, void *handle, const uint8_t sha256[SHA256_SIZE]);
void file_proceed(struct file *file);

/* resume.c: tells the transfer what an earlier run has left, and that the file is open. */
void resume_start(struct file *file);

/* twin.c: ends the file if the one under its name has its digest. */
void twin_compare(struct file *file);

/* verify.c. The verifier is made with the first finished block, and freed on the disk thread. */
size_t verify_memory(const struct entry *entry);
void verify_note_block(struct file *file, uint32_t block, bool finished);
void verify_and_publish(struct file *file);
void verify_free(struct verifier *verifier);

#endif
