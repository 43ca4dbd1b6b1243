/* Which watched file has each name at present, from when it is found until it is retired, so that a
 * later version can displace it. */
#ifndef DAEMON_SUPPLY_CLAIMS_H
#define DAEMON_SUPPLY_CLAIMS_H

#include <sys/queue.h>

#include "daemon/supply/scan/local_file.h"
#include "daemon/supply/util/set.h"

/* Both are claims.c's to write. */
struct claim {
    struct local_file *file; /* borrowed */
    void *handle;            /* of the item that carries it; NULL until the sender has that */
    bool is_in_doubt;        /* an earlier version may have reached a receiver after this one */
    TAILQ_ENTRY(claim) link;
};

struct claims {
    struct set by_name;
    TAILQ_HEAD(, claim) unoffered;
};

/* It holds no memory while it is empty. */
void claims_init(struct claims *claims);

/* The claim to this file's name, whichever file has it; or NULL. */
struct claim *claims_find(const struct claims *claims, const struct local_file *file);

/* The name must be free. */
void claims_add(struct claims *claims, struct local_file *file);
void claims_offer(struct claims *claims, struct claim *claim, void *handle);

/* Ignores NULL, and one that the sender does not have yet. */
void claims_doubt(struct claim *claim);

/* The oldest without a handle, or NULL. */
struct claim *claims_first_unoffered(const struct claims *claims);

/* The file `is_dropped` from now on. If it is on its way to be packed, it may be freed at once. */
void claims_drop(struct claims *claims, struct claim *claim);

#endif
