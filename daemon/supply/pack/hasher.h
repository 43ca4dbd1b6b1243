/* The SHA-256 of a content. A hasher belongs to one thread at a time. */
#ifndef DAEMON_SUPPLY_PACK_HASHER_H
#define DAEMON_SUPPLY_PACK_HASHER_H

#include <stdatomic.h>

#include "daemon/supply/pack/content.h"

struct hasher;

/* The flag must outlive it. */
struct hasher *hasher_new(const atomic_bool *stopping);
void hasher_free(struct hasher *hasher);

/* Returns a file error: ECANCELED once *stopping or *abandoned is set. `abandoned` may be NULL. */
int hasher_digest(struct hasher *hasher, const struct content *content,
                  const atomic_bool *abandoned, uint8_t sha256[SHA256_SIZE]);

#endif
