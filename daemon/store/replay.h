/* Finds out from a journal, and from the data itself, what a staging file really holds. */
#ifndef DAEMON_STORE_REPLAY_H
#define DAEMON_STORE_REPLAY_H

#include "daemon/store/body.h"

enum {
    REPLAY_RECORDS = 2048
};

struct replay;

/* For a body that body_find() has filled, and that is left alone until replay_free(). The calls
 * that follow may be made on any thread. NULL with errno on failure. */
struct replay *replay_new(const struct body *body);
void replay_free(struct replay *replay);

/* Reads all the data. False with errno on failure, which is ECANCELED if *cancel was set. */
bool replay_verify(struct replay *replay, const atomic_bool *cancel);

/* Afterwards: whether a block is finished, and piece by piece, the runs of symbols in those that
 * are not. No two runs share a slot. *count may be 0 before the end. */
bool replay_has_block(const struct replay *replay, uint32_t block);
bool replay_has_more(const struct replay *replay);
bool replay_next(struct replay *replay, struct record runs[REPLAY_RECORDS], size_t *count);

#endif
