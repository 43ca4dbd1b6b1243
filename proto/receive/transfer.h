/*
 * One file on its way in. It takes symbols from packets or from the origin, and has storage write,
 * decode and publish them. It is the only module that talks to those two, and it takes their
 * answers (storage.h). It knows no session.
 */
#ifndef PROTO_RECEIVE_TRANSFER_H
#define PROTO_RECEIVE_TRANSFER_H

#include "proto/deque.h"
#include "proto/feedback.h"
#include "proto/receive/env.h"
#include "proto/receive/hold_queue.h"

/* Sums over all transfers of a receiver, which they keep up to date. They start at zero. */
struct transfer_totals {
    size_t requests; /* to storage, that await their answers */
    size_t fetches;
    uint64_t stalls;   /* ever */
    uint64_t setbacks; /* ever: a file that was being published is not */
    uint64_t fetches_ended;
    uint64_t bytes_open;
    uint64_t bytes_finished;
    uint64_t bytes_published;

    uint64_t bytes_decoding;      /* in the blocks that storage has been given */
    struct deque awaiting_decode; /* the transfers that have more for it */
};

/* Gives storage the blocks that wait to be decoded, as far as its backlog now allows. */
void transfer_begin_decodes(struct transfer_totals *totals);

struct transfer_ending {
    struct disposition disposition;
    const struct bundle_outcome *bundle; /* if it was unpacked, its members have their own */
};

struct transfer_owner {
    void *context;

    /* Packets that were early can now be used. */
    void (*opened)(void *context);

    /* The file is under its name, or never will be, and the account says so. The owner frees the
     * transfer in this call. */
    void (*ended)(void *context, const struct transfer_ending *ending);

    void (*notify)(void *context, struct notice notice);
};

/* Copies the entry. The code is NULL if the entry has no OTI. Returns NULL if the memory limit
 * leaves no room. */
struct transfer *transfer_new(const struct receiver_env *env, struct transfer_totals *totals,
                              const struct entry *entry, const struct freshet_code *code,
                              struct transfer_owner owner);

/* With `keep`, storage keeps what it has for a later transfer of the same content. */
void transfer_free(struct transfer *transfer, bool keep);

const struct entry *transfer_entry(const struct transfer *transfer);
const struct freshet_code *transfer_code(const struct transfer *transfer);
struct file_progress transfer_progress(const struct transfer *transfer);

/* Storage has yet to answer some request. */
bool transfer_is_waiting(const struct transfer *transfer);

/* It lacks nothing but its turn. */
bool transfer_is_ready(const struct transfer *transfer);

/* Storage is publishing it, and that cannot be taken back. */
bool transfer_is_finishing(const struct transfer *transfer);

/* Why storage has failed it, while it is being tried again; or none. */
enum cause transfer_stall(const struct transfer *transfer);

/* When that first happened. */
uint64_t transfer_stalled_at(const struct transfer *transfer);

/* Storage had no room to open it. */
bool transfer_lacks_room(const struct transfer *transfer);

/* It lacks nothing but the digest that is to follow. */
bool transfer_awaits_digest(const struct transfer *transfer);

/* When the latest useful symbol came, or 0. */
uint64_t transfer_last_symbol(const struct transfer *transfer);

/* Receiving. The first three may end the transfer. */

/* Opens the file in storage, unless its OTI has to come with a packet. */
void transfer_start(struct transfer *transfer);

/* Opens it again if storage has failed it and the time has come. False if there is no room. */
bool transfer_retry(struct transfer *transfer);

/* `segment` is the packet's TOI less the file's first. */
enum packet_result transfer_input(struct transfer *transfer, const struct packet *packet,
                                  uint64_t segment);

/* All that was sent before it has ended, which a file that must keep its order waits for. */
void transfer_take_turn(struct transfer *transfer);

/* Later files go ahead of an ordered one, which from now on waits for no turn. */
void transfer_overtake(struct transfer *transfer);
bool transfer_is_overtaken(const struct transfer *transfer);

/* Gives its room in storage to a file that it waits for. transfer_retry() opens it again. */
void transfer_give_way(struct transfer *transfer);

/* Sharing it between announcements */

/* Whether the entry announces this very content, and it is not too late for its attributes. */
bool transfer_can_share(const struct transfer *transfer, const struct entry *entry,
                        const struct freshet_code *code);

/* Takes the entry's attributes if they are newer, and its digest if that was to follow. */
void transfer_offer_attributes(struct transfer *transfer, const struct entry *entry);
void transfer_offer_digest(struct transfer *transfer, const uint8_t sha256[SHA256_SIZE]);

/* Takes up the members that a later announcement withdraws, for when storage next opens it. */
void transfer_withdraw_members(struct transfer *transfer, const struct entry *entry);

/* Whether it has come at least as far as another transfer of the same content. */
bool transfer_is_ahead(const struct transfer *transfer, const struct transfer *other);

/* Getting what is missing */

/* Asks for what it lacks from block *sbn up to the sender's frontier. False, with the next block in
 * *sbn, if the list is full. */
bool transfer_write_needs(const struct transfer *transfer, struct need_list *list, uint64_t toi,
                          uint32_t *sbn, struct position frontier);

bool transfer_can_fetch(const struct transfer *transfer);

/* Turns to the origin, since the sender has no more to give. Returns when to call again; that is
 * NEVER if it waits for a fetch or a request to end. */
uint64_t transfer_fetch(struct transfer *transfer);

/* For one that is given up. The notice borrows the transfer's path. */
struct notice transfer_why_incomplete(const struct transfer *transfer);

#endif
