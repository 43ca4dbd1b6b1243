/*
 * Datagrams that the kernel or the network has turned back, and the objects which that puts in
 * doubt. The struct is bounces.c's to write, and holds no memory.
 */
#ifndef PROTO_SEND_BOUNCES_H
#define PROTO_SEND_BOUNCES_H

#include "proto/send/catalog.h"

struct bounces {
    struct catalog *catalog;
    uint64_t begun_toi; /* those below have begun their first round */

    /* The network tells of only some of the datagrams, so an error stands for a while. */
    enum cause cause;
    uint64_t stands_until;
    bool closed_from_start;
};

/* It borrows the catalog. */
void bounces_init(struct bounces *bounces, struct catalog *catalog);

/* How long after its last packet an object may yet turn out to have bounced; and how long to wait
 * for that before it is delivered. */
uint64_t bounces_latency(const struct bounces *bounces);
uint64_t bounces_delay(const struct bounces *bounces);

/* Of a datagram that was sent before `next_sequence`, from its first bytes; 0 if they do not tell.
 */
uint64_t bounces_find_sequence(const struct bounces *bounces, struct span datagram,
                               uint64_t next_sequence);

/* The objects below `announced_toi` are those whose announcement may have been among the lost. */
void bounces_add(struct bounces *bounces, uint64_t now, uint64_t sequence, uint64_t announced_toi,
                 enum cause cause);

/* A round of these objects is about to begin. */
void bounces_begin_round(struct bounces *bounces, struct interval tois, uint64_t now);

#endif
