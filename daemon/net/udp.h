/* What all of the daemon's UDP sockets have in common. None blocks. */
#ifndef DAEMON_NET_UDP_H
#define DAEMON_NET_UDP_H

#include <stdalign.h>
#include <sys/socket.h>

#include "daemon/net/address.h"

/* One that has arrived. Whoever takes it may overwrite the data. */
struct datagram {
    uint8_t *data;
    size_t size;
    struct address from;
    struct address to; /* of this host, without a port; all zeros if it was for many hosts */
    unsigned interface;
    uint64_t arrival;
};

/* Room for the ancillary data of one message. */
struct udp_control {
    alignas(struct cmsghdr) uint8_t bytes[128];
};

/* Where datagrams go, and which way. What is zero is left to the kernel. */
struct udp_target {
    struct address to;
    struct address source;
    unsigned interface;
};

int udp_open(int family);
bool udp_set(int fd, int level, int option, int value);

/* The same for an option that each family names differently. */
bool udp_set_ip(int fd, int family, int v4_option, int v6_option, int value);

/* Goes past net.core.rmem_max if the process may. Returns the size that was granted. */
size_t udp_grow_buffer(int fd, size_t size);

/* A message without data. It refers to `name` and `control`. */
struct msghdr udp_message(const struct udp_target *target, union endpoint *name,
                          struct udp_control *control);
void udp_add_control(struct msghdr *message, int level, int type, const void *data, size_t size);

/* The bytes of IP and UDP header on each datagram. */
uint32_t udp_overhead(int family);

/* Reading datagrams many at a time, each with the moment at which the kernel received it */

struct udp_read_totals {
    uint64_t messages; /* as the socket counts; with UDP_GRO, each holds several datagrams */
    uint64_t datagrams;
    uint64_t bytes;
    bool emptied;
};

/* One reader serves any number of sockets. The caller frees it with free(). */
struct udp_reader *udp_reader_new(void (*take)(void *context, const struct datagram *datagram),
                                  void *context);

void udp_prepare_to_read(int fd, int family);

/* Stops after a budget that leaves time for the loop's other events. */
struct udp_read_totals udp_read(struct udp_reader *reader, int fd);

#endif
