/*
 * The sender's side of the account. It joins what the receivers have said of a file with how its
 * packets have fared, enters the result, and tells the host.
 */
#ifndef PROTO_SEND_SENDER_ACCOUNT_H
#define PROTO_SEND_SENDER_ACCOUNT_H

#include "proto/send/catalog.h"
#include "proto/send/peer_table.h"

struct sender_account;

/* It borrows all four. NULL for want of memory. */
struct sender_account *sender_account_new(const struct catalog *catalog,
                                          const struct sender_host *host, struct peer_table *peers,
                                          uint64_t *counters);
void sender_account_free(struct sender_account *account);

const struct account *sender_account_totals(const struct sender_account *account);

/* These end at once, whatever any receiver says. */
void sender_account_skip(struct sender_account *account, const char *path, enum cause cause);
void sender_account_withdraw(struct sender_account *account, const struct object *object);

/* Tells the user of the files among these entries that a receiver has just said it lacks. */
void sender_account_warn(const struct sender_account *account, const struct peer_status *peer,
                         const struct statement *statement);

/* Whether some receiver that matters may yet change what becomes of the object. */
bool sender_account_is_pending(struct sender_account *account, const struct object *object);

/* Whether the expected receivers have all had their say on the object. */
bool sender_account_is_stated(struct sender_account *account, const struct object *object);

/* Has the host retire the object. `has_left` if all its packets have had time to bounce. */
void sender_account_settle(struct sender_account *account, const struct object *object,
                           bool has_left);

/* No more objects will be settled, so a stream that is under way has broken off. */
void sender_account_close(struct sender_account *account);

#endif
