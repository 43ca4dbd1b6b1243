/*
 * Counts and names the objects of a session whose announcements never came. Their numbers are known
 * from the gaps, and their names from the sender's list; either may come first.
 */
#ifndef PROTO_RECEIVE_MISS_LIST_H
#define PROTO_RECEIVE_MISS_LIST_H

#include "proto/fdt.h"
#include "proto/receive/env.h"

struct miss_list;

/* The arguments must outlive it. NULL for want of memory. */
struct miss_list *miss_list_new(const struct receiver_env *env, const struct session_id *session,
                                struct session_history *history);
void miss_list_free(struct miss_list *list);

/* These are missed, and new to the history. If `names_may_follow`, those without one wait. */
void miss_list_add(struct miss_list *list, struct interval tois, bool names_may_follow);

/* Takes the rows of one object from the sender's list. If it is missed already they name it; else,
 * if it is `in_doubt`, they are kept in case it will be. */
void miss_list_name(struct miss_list *list, const struct sent_object *rows, size_t count,
                    bool in_doubt);

/* A bundle has failed, and its files are counted. The list will name them. */
void miss_list_add_bundle(struct miss_list *list, struct interval tois);

/* The object has been announced after all, or has ended. */
void miss_list_forget(struct miss_list *list, struct interval tois);

/* When to stop waiting for names, or NEVER; and doing so. */
uint64_t miss_list_deadline(const struct miss_list *list);
void miss_list_flush(struct miss_list *list);

#endif
