/*
 * All transfers of a receiver, by path. A session reaches one through a binding, as a process
 * reaches an open file through a descriptor. Sessions that announce the same content are bound to
 * the same transfer, and so several senders, or one that has restarted, add up.
 */
#ifndef PROTO_RECEIVE_TRANSFER_TABLE_H
#define PROTO_RECEIVE_TRANSFER_TABLE_H

#include "proto/receive/transfer.h"

struct binding;

/* Who holds bindings: one for each session. */
struct binding_holder {
    const struct session_id *session;
    void *context;

    /* Packets that were early can now be used. */
    void (*opened)(void *context);

    /* The transfer has ended. The holder unbinds in this call. */
    void (*ended)(void *context, struct binding *binding, const struct transfer_ending *ending);
};

/* Its holder only reads it. */
struct binding {
    struct interval tois;
    struct transfer *transfer; /* changes if two turn out to be the same */

    const struct binding_holder *holder;
    struct shared_transfer *shared;
    struct binding *next; /* of the same transfer */
};

struct transfer_table;

struct transfer_table *transfer_table_new(const struct receiver_env *env);

/* After the last binding has gone. */
void transfer_table_free(struct transfer_table *table);

/* Storage's backlog has changed. */
void transfer_table_note_backlog(struct transfer_table *table);

size_t transfer_table_bindings(const struct transfer_table *table);
const struct transfer_totals *transfer_table_totals(const struct transfer_table *table);

/* Adds the open files to the progress. */
void transfer_table_add_progress(const struct transfer_table *table,
                                 struct receiver_progress *progress);

/* Binds the TOIs to a transfer of the entry's content, which is made if there is none. NULL if a
 * limit leaves no room. Once the holder has noted the binding, binding_start() follows. */
struct binding *transfer_table_bind(struct transfer_table *table,
                                    const struct binding_holder *holder, struct interval tois,
                                    const struct entry *entry, const struct freshet_code *code);

/* The holder's bindings to files of the entry's path: the first, or the one after `previous`. */
struct binding *transfer_table_next_version(const struct transfer_table *table,
                                            const struct binding_holder *holder,
                                            const struct entry *entry,
                                            const struct binding *previous);

/* May end the transfer. */
void binding_start(struct binding *binding, const struct entry *entry);

/* The digest that was to follow. It may show that another sender has the same file. */
void binding_set_digest(struct binding *binding, const uint8_t sha256[SHA256_SIZE]);

bool binding_is_shared(const struct binding *binding);

/* The transfer goes with its last binding; `keep` is as for transfer_free(). */
void binding_free(struct binding *binding, bool keep);

#endif
