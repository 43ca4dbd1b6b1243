/*
 * Tells receivers what the catalog holds. Neighbouring objects share an announcement, which is one
 * FDT instance (RFC 6726, section 3.3). It goes out before their data, again when it changes, now
 * and then while they are sent, and on demand.
 */
#ifndef PROTO_SEND_ANNOUNCER_H
#define PROTO_SEND_ANNOUNCER_H

#include "proto/feedback.h"
#include "proto/lct.h"
#include "proto/send/catalog.h"

struct announcer;

/* It borrows the catalog. The header and the room are as for fdt_encoder_new(). NULL for want of
 * memory. */
struct announcer *announcer_new(const struct catalog *catalog, const struct packet *header,
                                size_t room, uint64_t now);
void announcer_free(struct announcer *announcer);

/* A round of these objects is about to begin. */
void announcer_begin(struct announcer *announcer, struct interval tois);

/* The object's entry has changed. */
void announcer_update(struct announcer *announcer, uint64_t toi);

/* The catalog will get no more objects. */
void announcer_end(struct announcer *announcer);

/* The object has left the catalog. */
void announcer_forget(struct announcer *announcer, uint64_t toi);

/* For those who join late: repeats the announcement of the object that is being sent, if due. */
void announcer_remind(struct announcer *announcer, uint64_t toi, uint64_t now, uint64_t sequence);

/* Answers a need for entries or symbols, stated as of this sequence number. */
void announcer_answer(struct announcer *announcer, const struct need *need, uint64_t sequence);

/* Whether the object belongs to an announcement yet. */
bool announcer_covers(const struct announcer *announcer, const struct object *object);

/* It has packets to send. */
bool announcer_is_busy(const struct announcer *announcer);

/* Writes the next packet of a busy announcer, all but its CRC. An announcement must survive the
 * loss of `burst` datagrams in a row. Fails for want of memory. */
bool announcer_write(struct announcer *announcer, struct writer *writer, uint32_t burst,
                     uint64_t now, uint64_t sequence);

#endif
