/* Which source carries each name just now, so that a later version can displace it. */
#ifndef DAEMON_SUPPLY_OFFERS_H
#define DAEMON_SUPPLY_OFFERS_H

#include "daemon/supply/set.h"
#include "daemon/supply/source.h"

/* It holds no memory while it is empty. */
struct offers {
    struct set by_name;
};

void offers_init(struct offers *offers);

/* A source that carries one of the names that this one has, or NULL. A bundle has the names of its
 * members. */
struct source *offers_find_rival(const struct offers *offers, const struct source *source);

/* The source that carries this one's very file, or NULL. Two watched paths may share a name. */
struct source *offers_find_carrier(const struct offers *offers, const struct source *source);

/* Only for a source without a rival. */
void offers_add(struct offers *offers, struct source *source);

/* Does nothing if the source is not there. */
void offers_remove(struct offers *offers, struct source *source);

#endif
