/*
 * How many datagrams a socket had no room for. Its own count of drops also takes in those with a
 * bad checksum, which are the link's fault. So a drop counts only if the socket may have been full,
 * and the host's count of overflows has risen too.
 */
#ifndef DAEMON_NET_OVERFLOW_H
#define DAEMON_NET_OVERFLOW_H

#include "daemon/net/udp.h"

struct overflow_meter {
    int family;
    uint32_t drops;          /* the socket's count when it was last asked */
    uint64_t host_overflows; /* likewise */
    uint64_t unclaimed;      /* of those, while the socket has been full */
    uint64_t next_refresh;   /* of the host's count, while the socket has room */
};

struct overflow_reading {
    uint64_t datagrams; /* since the last reading */
    double backlog;     /* how full the socket is, from 0 to 1 */
};

/* For a new socket. */
struct overflow_meter overflow_meter_of(int family);

/* To be called after every udp_read(), with its result. */
struct overflow_reading overflow_measure(struct overflow_meter *meter, int fd,
                                         const struct udp_read_totals *read);

#endif
