/*
 * One nameless file in $TMPDIR or /var/tmp, for what memory should not hold. It is made when it is
 * first needed, and any thread may use it. The first failure is logged.
 */
#ifndef DAEMON_SUPPLY_PACK_SPOOL_H
#define DAEMON_SUPPLY_PACK_SPOOL_H

#include "daemon/supply/util/space.h"

struct spool;

struct spool *spool_new(void);

/* After every extent was given back. */
void spool_free(struct spool *spool);

/* The bytes that its file system has to spare. */
uint64_t spool_room(const struct spool *spool);

/* The extent may be larger than was asked. It takes disk space only where it is written. */
bool spool_take(struct spool *spool, uint64_t size, struct extent *taken);
void spool_give_back(struct spool *spool, struct extent extent);

bool spool_write(struct spool *spool, const void *bytes, size_t size, uint64_t offset);

/* Returns 0 or an errno value. */
int spool_read(const struct spool *spool, void *bytes, size_t size, uint64_t offset);

#endif
