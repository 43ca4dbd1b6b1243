/* What the kernel's IPv4 stack says of packets that never reached a socket. Zeros if it won't. */
#ifndef DAEMON_NET_STACK_H
#define DAEMON_NET_STACK_H

#include <stdint.h>

/* Packets, for the whole host. */
struct stack_counts {
    uint64_t filtered;  /* dropped by rp_filter */
    uint64_t multicast; /* for a group that was joined, and not yet through the firewall */
    uint64_t unclaimed; /* of those, for a port that has no socket */
};

struct stack_counts stack_read_counts(void);

/* The mode that is in force on an interface. */
int stack_rp_filter(const char *interface);

#endif
