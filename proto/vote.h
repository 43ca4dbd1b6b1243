/* Rebuilds a repeated control packet from damaged copies, by the majority of each bit. */
#ifndef PROTO_VOTE_H
#define PROTO_VOTE_H

#include "proto/bytes.h"

/* It allocates nothing until a damaged datagram comes, and at most about 100 KiB. */
struct vote;

struct vote *vote_new(void);
void vote_free(struct vote *vote);

/* Takes a datagram that could not be used. If it and the like ones before it now yield a packet
 * with a right CRC, returns that, valid until the next call; otherwise an empty span. Its
 * sequence number is that of the last copy, and may be damaged. */
struct span vote_add(struct vote *vote, struct span damaged);

#endif
