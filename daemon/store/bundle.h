/* Unpacks a verified tar archive, whose members are published like any other entries. */
#ifndef DAEMON_STORE_BUNDLE_H
#define DAEMON_STORE_BUNDLE_H

#include "daemon/store/commit.h"
#include "proto/location.h"

struct bundle_limits {
    struct path_limits path;
    uint64_t file_size;
    uint64_t growth; /* of all members together over the archive's size, as sparse ones have */
};

/* A member that is refused does not stop the others. The outcome is the worst of theirs. */
enum outcome bundle_unpack(struct destination *destination, const struct bundle_limits *limits,
                           const struct delivery *bundle);

#endif
