/* Reads datagrams many at a time, each with the moment at which the kernel received it. */
#ifndef DAEMON_NET_INBOX_H
#define DAEMON_NET_INBOX_H

#include "daemon/net/udp.h"

struct inbox;

struct haul {
    uint64_t messages; /* as the socket counts; with UDP_GRO, each holds several datagrams */
    uint64_t datagrams;
    uint64_t bytes;
    bool emptied;
};

/* One inbox serves any number of sockets. The caller frees it with free(). */
struct inbox *inbox_new(void (*take)(void *context, const struct datagram *datagram),
                        void *context);

void inbox_prepare_socket(int fd, int family);

/* Stops after a share that leaves time for the loop's other events. */
struct haul inbox_drain(struct inbox *inbox, int fd);

#endif
