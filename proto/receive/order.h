/*
 * Lets a session's ordered files be published in the order of their TOIs. Those with priority wait
 * only for one another. A file that can no longer come holds nobody up, and one that cannot be
 * stored does so only for a while.
 */
#ifndef PROTO_RECEIVE_ORDER_H
#define PROTO_RECEIVE_ORDER_H

#include "proto/receive/transfer_table.h"

/* What the sender will not send again, as far as this receiver can tell. */
struct order_horizon {
    uint64_t toi;          /* the objects below this */
    uint64_t priority_toi; /* and those with priority below this */
    bool ended;            /* nor anything else, and storage will not be tried again */
    uint64_t outage;       /* late repair may follow a cut and a pause of this length each */
};

struct priority_binding {
    struct interval tois;
    const struct binding *binding;
    uint64_t after; /* as in its entry */
};

struct order;

/* It borrows the session's bindings, by TOI, and its map of the TOIs that were announced or missed.
 * NULL for want of memory. */
struct order *order_new(const struct receiver_env *env, const struct session_id *session,
                        const struct transfer_totals *totals, const struct deque *bindings,
                        const struct interval_map *known);

/* After the last binding has gone. */
void order_free(struct order *order);

void order_begin(struct order *order, uint64_t first_toi);

/* Some entry was ordered. */
bool order_is_wanted(const struct order *order);

/* For every binding. Adding fails for want of memory. */
bool order_add(struct order *order, const struct binding *binding, const struct entry *entry);
void order_remove(struct order *order, const struct binding *binding);

/* Of struct priority_binding, by TOI. */
const struct deque *order_priority_bindings(const struct order *order);

/* Gives their turn to the files that have waited for it. While packets are `held` for storage, they
 * may be all that a file lacks. Returns when to call again, which may be NEVER. */
uint64_t order_advance(struct order *order, struct order_horizon horizon, bool held);

/* Whether a file with this TOI would have to wait for one that is not even announced. */
bool order_has_gap_before(const struct order *order, uint64_t toi);

/* If the file that the others wait for has found no room in storage, they give up theirs. */
void order_make_room(const struct order *order);

#endif
