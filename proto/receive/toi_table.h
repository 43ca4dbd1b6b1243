/*
 * The objects of one session: which TOIs have been announced, and the transfer of each that is not
 * yet settled. An object is settled once it is delivered or given up.
 *
 * A freshet sender numbers its objects without gaps, so the table knows what it has missed. Of any
 * other sender it knows only what it has heard.
 */
#ifndef PROTO_RECEIVE_TOI_TABLE_H
#define PROTO_RECEIVE_TOI_TABLE_H

#include "proto/receive/order.h"
#include "proto/receive/root_set.h"
#include "proto/receive/session_account.h"
#include "proto/receive/transfer_table.h"

struct toi_summary {
    uint64_t first_toi; /* 0 for a sender that is not freshet */
    uint64_t end_toi;   /* 0 until the sender has told it */
    enum run_kind run;
    struct root_set roots;

    uint64_t progress; /* useful packets and delivered objects */
    uint64_t last_progress;
    uint64_t settled;      /* objects that had a transfer */
    uint64_t stalls_ended; /* those of them that storage had failed before */
    bool stream_open;      /* the latest chunk to be settled was not the last */
};

struct toi_table;

/* It wakes `held` when early packets may have become useful, and tells the account of each object
 * that ends. The arguments must outlive it. */
struct toi_table *toi_table_new(const struct receiver_env *env, const struct session_id *session,
                                struct transfer_table *transfers, struct hold_queue *held,
                                struct session_account *account);

/* Storage keeps what it has of the open files. */
void toi_table_free(struct toi_table *table);

/* It stays valid, and up to date, for the life of the table. */
const struct toi_summary *toi_table_summary(const struct toi_table *table);

bool toi_table_has_open_files(const struct toi_table *table);

/* Storage has yet to take some of the session's packets, or to answer. */
bool toi_table_is_busy(const struct toi_table *table);

/* All objects below this are settled. Only for a freshet sender. */
uint64_t toi_table_settled_toi(const struct toi_table *table);

/* The sender has said which objects are all, and each has been announced or missed. */
bool toi_table_knows_all(const struct toi_table *table);

/* The sender has said which objects are all, and those are settled. */
bool toi_table_is_complete(const struct toi_table *table);

void toi_table_visit(const struct toi_table *table, const struct receiver_visitor *visitor);

/* Takes an instance that is believed. False if some entry has met a limit, so that the instance is
 * worth reading again later. */
bool toi_table_add_fdt(struct toi_table *table, const struct fdt *fdt, uint32_t instance_id,
                       uint32_t incarnation);

/* Takes the list of what was sent from an instance that is believed. If they are `out_of_reach`,
 * the objects in it that were never announced are missed. False if it is worth reading again. */
bool toi_table_add_sent(struct toi_table *table, const struct fdt *fdt, bool out_of_reach);

/* A packet_consumer, for packets with a TOI above 0. */
enum packet_result toi_table_input(void *context, const struct packet *packet);

/* Publishes the first open file, if it is part of a stream and has waited for those before it. */
void toi_table_advance_stream(struct toi_table *table);

/* As order_advance(). */
uint64_t toi_table_advance_order(struct toi_table *table, struct order_horizon horizon);

/* What can still be hoped for from the sender. */
struct sender_offer {
    bool ended;
    uint64_t oldest_toi;      /* those below are no longer on offer */
    uint64_t unheard_toi;     /* it has passed those below, and hears no request to repair them */
    struct interval deferred; /* these are on offer again, under other TOIs */
};

/* Turns to the origin for what the sender will not send again, gives up the rest of that, and
 * retries storage. Returns whether the origin is being asked, and lowers *due to its next turn. */
bool toi_table_check_files(struct toi_table *table, struct sender_offer offer, uint64_t *due);

/* Gives up all open files, and all objects below the frontier that were never announced. */
void toi_table_give_up(struct toi_table *table, uint64_t frontier_toi);

/* A sender repeats an announcement only so often, so none is asked for while it would not fit. */
bool toi_table_has_room(const struct toi_table *table);

/* The first object that is not settled is one that storage has failed. */
bool toi_table_is_stalled(const struct toi_table *table);

/* Goes on with a statement that has reached that. It then skips to the entry_number() `from`, and
 * ends at the first object that is merely under way. */
void toi_table_state_stalls(const struct toi_table *table, struct statement *statement,
                            uint64_t from);

/* For the objects with priority, which the sender may have sent beyond its frontier. */
void toi_table_write_priority_needs(const struct toi_table *table, struct need_list *list,
                                    const struct poll *poll);

void toi_table_write_entry_needs(const struct toi_table *table, struct need_list *list,
                                 const struct poll *poll);

/* For the other objects: as many as fit, going on where the last list was full. */
void toi_table_write_symbol_needs(struct toi_table *table, struct need_list *list,
                                  struct position frontier);

#endif
