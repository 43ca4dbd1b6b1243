/* The gzip content encoding, through the spool. */
#ifndef DAEMON_SUPPLY_GZIP_H
#define DAEMON_SUPPLY_GZIP_H

#include "daemon/supply/source.h"

struct gzipper;

struct gzipper *gzipper_new(struct spool *spool, const atomic_bool *stopping);
void gzipper_free(struct gzipper *gzipper);

/* Leaves the source as it is unless it shrinks and the spool has room. Returns a source's error. */
int gzipper_run(struct gzipper *gzipper, struct source *source);

#endif
