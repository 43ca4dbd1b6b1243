/*
 * The objects that the sender has on offer, in the order of their TOIs, and how far each has got.
 * The other modules read both structs freely, and change them only through these functions.
 */
#ifndef PROTO_SEND_CATALOG_H
#define PROTO_SEND_CATALOG_H

#include "proto/deque.h"
#include "proto/fdt.h"
#include "proto/protection.h"
#include "proto/send/sender.h"

/* An FDT instance expires after this. Receivers that heed that may have wrong clocks, and a
 * carousel may go on for long. */
#define FDT_LIFETIME (UINT64_C(7) * 24 * 3600 * SECOND)

/* One entry. It has several TOIs if it has more blocks than the FEC scheme can number. */
struct object {
    struct interval tois;
    struct entry entry;
    struct fec_params fec;
    void *handle;            /* the host's */
    uint64_t entries_before; /* in the session, with each file of a bundle as one */
    bool retired;            /* it has no handle, and stays only so that the TOIs have no gap */
    const struct catalog *catalog;

    uint32_t references;    /* it must not be removed while there are any */
    bool in_round;          /* the pass has begun a round of it, and not planned all of that */
    uint64_t rounds;        /* planned in full; they count from 0 again once it is withdrawn */
    uint64_t left_at;       /* when the latest part of it left; NEVER before a round's first */
    uint64_t sent_at;       /* when the last round had left, or 0 */
    uint64_t sent_sequence; /* of the next datagram then */
    enum cause bounced;     /* some of its packets, in the latest round */
    bool may_undo;      /* a withdrawn member may be unpacked after its later version has come */
    uint64_t ordered[]; /* for each block, the symbols that were put in stripes so far */
};

struct catalog {
    const struct sender_config *config;
    const struct protection *protection;
    struct deque objects;
    struct deque by_priority[2]; /* the same again: those without, and those with */
    uint64_t began;
    bool has_ended; /* it gets no more objects */

    uint64_t first_toi; /* of the session */
    uint64_t next_toi;
    uint64_t sent_toi;     /* those below have their `sent_at` */
    uint64_t priority_toi; /* of the last that was added with priority, or 0 */

    uint64_t digests_awaited;
    uint64_t files;   /* added so far */
    uint64_t entries; /* likewise, as in `entries_before` */
    uint64_t bytes;
};

/* It borrows the two structs. To end it, remove every object and clear it. */
void catalog_init(struct catalog *catalog, const struct sender_config *config,
                  const struct protection *protection, uint64_t first_toi, uint64_t now);
void catalog_clear(struct catalog *catalog);

/* As sender_add(), for packets with `room` bytes for symbols. */
uint64_t catalog_add(struct catalog *catalog, const struct entry *entry, void *handle,
                     uint32_t room, const char **why);

/* Adds an object that is withdrawn and retired from the start. Fails for want of memory. */
bool catalog_add_skipped(struct catalog *catalog, const char *path, enum cause cause);

void catalog_end(struct catalog *catalog);

/* Both return the object if its entry has changed, and otherwise NULL. */
const struct object *catalog_set_digest(struct catalog *catalog, uint64_t toi,
                                        const uint8_t sha256[SHA256_SIZE]);
const struct object *catalog_withdraw(struct catalog *catalog, uint64_t toi, enum cause cause);

/* `is_lacked` unless all receivers are known to be done with the bundle. NULL if nothing changes.
 */
const struct object *catalog_withdraw_member(struct catalog *catalog, uint64_t toi, size_t index,
                                             bool is_lacked);

/* Withdraws an object that the host has retired ahead of those before it. */
void catalog_retire(struct catalog *catalog, uint64_t toi);

/* Notes and returns the next object that the frontier has passed, or NULL. */
const struct object *catalog_next_sent(struct catalog *catalog, uint64_t frontier_toi, uint64_t now,
                                       uint64_t sequence);

/* Sets `bounced` in the objects of these TOIs, but for those that were sent both before this
 * sequence number and before this time. */
void catalog_set_bounced(struct catalog *catalog, struct interval tois, uint64_t sequence,
                         uint64_t time, enum cause cause);

/* The entries of the objects that end above the TOI, which is what the host's memory grows with. */
uint64_t catalog_entries_from(const struct catalog *catalog, uint64_t toi);

/* What every FDT instance says, without any entries. */
struct fdt catalog_blank_fdt(const struct catalog *catalog, uint64_t now);

/* Frees the object at this index of `objects`. */
void catalog_remove(struct catalog *catalog, size_t index);

/* The first object that ends above the TOI, or NULL. */
static inline struct object *catalog_from(const struct catalog *catalog, uint64_t toi)
{
    return deque_from(&catalog->objects, toi);
}

static inline uint32_t object_blocks(const struct object *object)
{
    return object->fec.oti.partition.blocks;
}

/* NULL past the last member of a bundle, and for any other object. */
const struct entry *object_member(const struct object *object, const struct sender_host *host,
                                  size_t index);

/* A block's source symbols, and all the ESIs that the code has for it. */
uint32_t object_k(const struct object *object, uint32_t block);
uint32_t object_esis(const struct object *object, uint32_t block);

/* The bytes of the file that are in this block. */
uint64_t object_block_bytes(const struct object *object, uint32_t block);

/* The symbols that a block needs if a burst takes so many of its packets. */
uint32_t object_symbols_for_burst(const struct object *object, uint32_t block, uint64_t packets);

void object_hold(struct object *object);
void object_release(struct object *object);

/* A round holds a reference. */
void object_begin_round(struct object *object);
void object_end_round(struct object *object);

/* Some of its packets have left, or its announcement. */
void object_note_left(struct object *object, uint64_t now);

/* Uses up the block's next ESIs: `most` of them, or fewer if the run ends first. Its reserve is
 * all that is left of the run, and its `symbols` are NULL. */
struct run object_next_run(struct object *object, uint32_t block, uint32_t most);

/* An empty run, whose reserve is the repair among the block's first `total` symbols. That is none
 * unless source symbols are still to go before it. */
struct run object_coming_repair(const struct object *object, uint32_t block, uint32_t total);

#endif
