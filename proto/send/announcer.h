/*
 * Tells receivers what the catalog holds. Neighbouring objects share an announcement, which is one
 * FDT instance (RFC 6726, section 3.3). It goes out before their data, again when it changes, now
 * and then while they are sent, and on demand. Under `outage`, each of the first two kinds is
 * repeated that much later.
 */
#ifndef PROTO_SEND_ANNOUNCER_H
#define PROTO_SEND_ANNOUNCER_H

#include "proto/feedback.h"
#include "proto/send/catalog.h"
#include "proto/send/fdt_encoder.h"

struct announcer;

/* It borrows both. NULL for want of memory. */
struct announcer *announcer_new(const struct catalog *catalog, struct fdt_encoder *encoder);
void announcer_free(struct announcer *announcer);

/* A round of these objects is about to begin. */
void announcer_begin(struct announcer *announcer, struct interval tois);

/* The object's entry has changed. */
void announcer_update(struct announcer *announcer, uint64_t toi);

/* The catalog will get no more objects. So many entries were left out without one. */
void announcer_end(struct announcer *announcer, uint64_t skipped);

/* The object has left the catalog, or was retired in it. */
void announcer_forget(struct announcer *announcer, uint64_t toi);

/* For those who join late: repeats the announcement of the object that is being sent, if due. */
void announcer_remind(struct announcer *announcer, uint64_t toi, uint64_t now, uint64_t sequence);

/* Begins the repeats that are due. The deadline is that of the next, or NEVER. */
void announcer_tick(struct announcer *announcer, uint64_t now);
uint64_t announcer_deadline(const struct announcer *announcer);

/* The object's announcement has yet to be repeated. */
bool announcer_will_repeat(const struct announcer *announcer, uint64_t toi);

/* Answers a need for entries or symbols, stated as of this sequence number. */
void announcer_answer(struct announcer *announcer, const struct need *need, uint64_t sequence);

/* Answers are limited in number. This forgets those that were given. */
void announcer_renew_answers(struct announcer *announcer);

/* The objects below this belong to an announcement. */
uint64_t announcer_covered_toi(const struct announcer *announcer);

/* It has packets to send. */
bool announcer_is_busy(const struct announcer *announcer);

/* It has nothing left that an outage calls for. */
bool announcer_is_done(const struct announcer *announcer);

/* Writes the next packet of a busy announcer, all but its CRC. An announcement must survive the
 * loss of `burst` datagrams in a row. Fails for want of memory. */
bool announcer_write(struct announcer *announcer, struct writer *writer, uint32_t burst,
                     uint64_t now, uint64_t sequence);

#endif
