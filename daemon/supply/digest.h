/* SHA-256 of sources. A digester belongs to one thread at a time. */
#ifndef DAEMON_SUPPLY_DIGEST_H
#define DAEMON_SUPPLY_DIGEST_H

#include "daemon/supply/source.h"

struct digester;

struct digester *digester_new(const atomic_bool *stopping);
void digester_free(struct digester *digester);

/* Returns a source's error: ECANCELED once *stopping is set or the source is abandoned. */
int digester_run(struct digester *digester, const struct source *source,
                 uint8_t sha256[SHA256_SIZE]);

/* An entry's `tag` for this version of a file. */
uint64_t digest_tag(const struct stamp *stamp);

#endif
