/* Standard output as the destination. All calls are for the publishing thread. */
#ifndef DAEMON_STORE_OUTPUT_H
#define DAEMON_STORE_OUTPUT_H

#include "daemon/store/stream.h"

/* It begins with only `stop` set. */
struct output {
    const atomic_bool *stop; /* ends the wait for a slow reader */
    struct stream_position position;
    bool broken; /* part of something is missing, so nothing may follow */
};

enum outcome output_write(struct output *output, struct staging *staging,
                          const struct delivery *delivery);

#endif
