/*
 * How the objects of one session have ended: for its result, for its history, and for the sender,
 * until that has heard it. The receiver's own account counts a file once, whichever sessions bring
 * it; so only the files that were missed are entered there from here.
 */
#ifndef PROTO_RECEIVE_SESSION_ACCOUNT_H
#define PROTO_RECEIVE_SESSION_ACCOUNT_H

#include "proto/receive/miss_list.h"
#include "proto/statement.h"

struct session_totals {
    uint64_t failures;
    enum cause first_cause; /* of a failure */
    enum cause withdrawal;  /* the cause of a failure at the sender; or none */
    uint64_t failed_toi;    /* the highest that the sender must not take for delivered, or 0 */
    uint64_t changes;       /* to what there is to state */
};

struct session_account;

/* The arguments must outlive it. NULL for want of memory. */
struct session_account *session_account_new(const struct receiver_env *env,
                                            const struct session_id *session);
void session_account_free(struct session_account *account);

/* It stays valid, and up to date, for the life of the account. */
const struct session_totals *session_account_totals(const struct session_account *account);

/* The sender is freshet, and this is its first instance to be believed. Fails for want of memory.
 */
bool session_account_begin(struct session_account *account, const struct fdt *fdt,
                           uint32_t incarnation);

/* As history_keep(). */
void session_account_keep_history(struct session_account *account, bool keep);

/* Objects that end */

void session_account_end(struct session_account *account, struct interval tois,
                         struct disposition disposition);
void session_account_end_bundle(struct session_account *account, struct interval tois,
                                const struct bundle_outcome *bundle);

/* The session carries a stream, so whatever it misses is a part of that. */
void session_account_set_stream(struct session_account *account, uint64_t tag);

/* When the session ends: tells storage that the stream, if there is one, has no sender for now. */
void session_account_abandon_stream(const struct session_account *account);

/* These will never be announced. Those that have ended here before keep their fate. */
void session_account_miss(struct session_account *account, struct interval tois);

/* NULL unless the sender is freshet. */
struct miss_list *session_account_misses(const struct session_account *account);

/* From this TOI on, as far as the history knows. */
uint64_t session_account_first_undelivered(const struct session_account *account, uint64_t toi);

/* Telling the sender. The numbers are those of entry_number(). */

/* How far a statement can go towards `end`, and leave room for a few more marks. */
uint64_t session_account_reach(const struct session_account *account, uint64_t end);

/* Adds the marks for the entries in this interval, and one for its end. False if it is full. */
bool session_account_state(const struct session_account *account, struct statement *statement,
                           struct interval numbers);

/* Where a statement begins, and whether anything from there on was not delivered. */
uint64_t session_account_first_untold(const struct session_account *account);
bool session_account_has_exceptions(const struct session_account *account);

/* The sender has heard of the entries below this, or has no use for them. */
void session_account_forget(struct session_account *account, uint64_t number);

#endif
