/* Makes the symbols of runs, on one thread. Objects have one sub-block. */
#ifndef DAEMON_SUPPLY_FILLER_H
#define DAEMON_SUPPLY_FILLER_H

#include "daemon/supply/stock.h"

struct filler;

/* Takes over the stockroom. */
struct filler *filler_new(const struct freshet_code *code, struct stockroom *stockroom);

/* After every source was forgotten. */
void filler_free(struct filler *filler);

/* Returns a source's error. */
int filler_fill(struct filler *filler, const struct run *run);

/* Lets go of all that was kept for a source. */
void filler_forget(struct filler *filler, struct source *source);

#endif
