/* Unpacks a bundle on the publishing thread. Its members are committed like any other entries. */
#ifndef DAEMON_STORE_PUBLISH_UNPACK_H
#define DAEMON_STORE_PUBLISH_UNPACK_H

#include "daemon/store/publish/destination.h"

/* Only with HAVE_BUNDLES. A member that is not delivered does not stop the others, unless it has
 * failed in an ordered bundle. It sets `bundle->unpacked` if all were tried and
 * MAX_UNDELIVERED_MEMBERS is enough, and returns the worst of their results. The bundle's own
 * content stays as it is. */
struct result unpack_bundle(struct destination *destination, const struct entry_limits *limits,
                            struct publication *bundle);

void unpack_free(struct bundle_outcome *unpacked);

#endif
