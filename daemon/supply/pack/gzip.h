/* The gzip content encoding (RFC 6726, section 3.4.2), into the spool. One thread at a time. */
#ifndef DAEMON_SUPPLY_PACK_GZIP_H
#define DAEMON_SUPPLY_PACK_GZIP_H

#include <stdatomic.h>

#include "daemon/supply/pack/content.h"

struct gzipper;

/* The spool and the flag must outlive it. */
struct gzipper *gzipper_new(struct spool *spool, const atomic_bool *stopping);
void gzipper_free(struct gzipper *gzipper);

/* Writes *packed only if the content shrinks and the spool has room. Returns a file error:
 * ECANCELED once *stopping is set. */
int gzipper_compress(struct gzipper *gzipper, struct content plain, struct content *packed);

#endif
