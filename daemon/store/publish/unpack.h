/* Unpacks a bundle on the publishing thread. Its members are committed like any other entries. */
#ifndef DAEMON_STORE_PUBLISH_UNPACK_H
#define DAEMON_STORE_PUBLISH_UNPACK_H

#include "daemon/store/publish/destination.h"

/* Only with HAVE_BUNDLES. A member that is refused does not stop the others, and one that fails for
 * now does. The outcome is the worst of theirs. The bundle's own content stays as it is. */
enum outcome unpack_bundle(struct destination *destination, const struct entry_limits *limits,
                           const struct publication *bundle);

#endif
