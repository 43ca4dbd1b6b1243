/* Finds the UDP datagram in a captured frame. */
#ifndef DAEMON_NET_FRAME_H
#define DAEMON_NET_FRAME_H

#include "daemon/net/address.h"
#include "proto/bytes.h"

enum framing {
    FRAMING_ETHERNET,
    FRAMING_COOKED,   /* Linux's, as from tcpdump -i any */
    FRAMING_COOKED_2, /* its second version */
    FRAMING_LOOPBACK, /* BSD's */
    FRAMING_RAW,
};

enum frame_result {
    FRAME_UDP,
    FRAME_OTHER,
    FRAME_PARTIAL, /* UDP, but a fragment or cut short */
};

struct frame {
    struct address from;
    struct address to;
    struct span payload;
};

/* Checksums are not checked: a sending host captures its frames before they have any. */
enum frame_result frame_parse(struct frame *frame, enum framing framing, struct span bytes);

#endif
