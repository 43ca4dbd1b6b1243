/*
 * How the objects of long sessions have ended at this receiver. It outlasts a cut of the link and,
 * stored by the host, a restart; so what was received is not taken for missed, and nothing is
 * counted twice. docs/storage.md has the format.
 */
#ifndef PROTO_RECEIVE_HISTORY_H
#define PROTO_RECEIVE_HISTORY_H

#include "proto/bytes.h"
#include "proto/interval_map.h"

enum {
    HISTORY_MAX_SIZE = 8 * 1024 * 1024 /* when stored */
};

/* One run of a freshet sender. */
struct session_key {
    uint64_t tsi;
    uint32_t incarnation;
};

/* They are stored as these numbers. */
enum past {
    PAST_UNKNOWN,
    PAST_DELIVERED,
    PAST_UNDELIVERED,
    PAST_UNNAMED,         /* counted as missed, by one for each TOI */
    PAST_UNNAMED_MEMBERS, /* a bundle that was counted as failed, under its label */
};

struct history;
struct session_history;

struct history *history_new(void);
void history_free(struct history *history);

enum history_result {
    HISTORY_LOADED,
    HISTORY_DAMAGED, /* what came before the damage is loaded */
    HISTORY_TOO_NEW,
};

/* Before any session is opened. */
enum history_result history_load(struct history *history, struct span stored);

/* The caller frees the bytes. NULL for want of memory; a size of 0 if nothing is worth storing. */
uint8_t *history_store(const struct history *history, size_t *size);

/* It grows whenever history_store() may give something new. */
uint64_t history_changes(const struct history *history);

/* NULL for want of memory. The other functions take that for a history that knows nothing. */
struct session_history *history_open(struct history *history, struct session_key key,
                                     uint64_t first_toi);
void history_close(struct session_history *session);

/* Only a session that may be met again is stored, or kept once it is closed. */
void history_keep(struct session_history *session, bool keep);

void history_set(struct session_history *session, struct interval tois, enum past past);

/* The value is an enum past. */
struct extent history_at(const struct session_history *session, uint64_t toi);

#endif
