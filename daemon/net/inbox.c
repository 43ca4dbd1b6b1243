#include "daemon/net/inbox.h"

#include <netinet/udp.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/clock.h"

enum {
    MESSAGES = 16,

    /* The largest message, and a little more so that the buffers fall in different cache sets. */
    BUFFER_SIZE = 65536 + 1536,

    DATAGRAMS_IN_A_SHARE = 512,
};

/* The kernel stamps by the wall clock, which can step. Nothing is taken to be older than this. */
#define GREATEST_AGE SECOND

struct inbox {
    void (*take)(void *context, const struct datagram *datagram);
    void *context;
    uint64_t last_arrival;

    struct mmsghdr messages[MESSAGES];
    struct iovec vectors[MESSAGES];
    union endpoint names[MESSAGES];
    struct udp_control controls[MESSAGES];
    uint8_t buffers[MESSAGES][BUFFER_SIZE];
};

/* The two clocks, read together. */
struct moment {
    uint64_t wall;
    uint64_t monotonic;
};

struct ancillary {
    uint64_t stamp;
    int segment_size;
    unsigned interface;
};

static void reset_message(struct inbox *inbox, size_t i)
{
    inbox->vectors[i] = (struct iovec){inbox->buffers[i], BUFFER_SIZE};
    inbox->messages[i].msg_hdr = (struct msghdr){
        .msg_name = &inbox->names[i],
        .msg_namelen = sizeof inbox->names[i],
        .msg_iov = &inbox->vectors[i],
        .msg_iovlen = 1,
        .msg_control = &inbox->controls[i],
        .msg_controllen = sizeof inbox->controls[i],
    };
}

struct inbox *inbox_new(void (*take)(void *context, const struct datagram *datagram), void *context)
{
    struct inbox *inbox = calloc(1, sizeof *inbox);
    if (!inbox)
        return NULL;
    inbox->take = take;
    inbox->context = context;
    for (size_t i = 0; i < MESSAGES; i++)
        reset_message(inbox, i);
    return inbox;
}

/* A kernel without one of these leaves out its ancillary data, and all else works. */
void inbox_prepare_socket(int fd, int family)
{
    udp_set(fd, SOL_SOCKET, SO_TIMESTAMPNS, true);
    udp_set(fd, SOL_UDP, UDP_GRO, true);
    udp_set_ip(fd, family, IP_PKTINFO, IPV6_RECVPKTINFO, true);
}

static struct ancillary read_ancillary(struct msghdr *message)
{
    struct ancillary found = {.stamp = NEVER};
    for (struct cmsghdr *at = CMSG_FIRSTHDR(message); at; at = CMSG_NXTHDR(message, at)) {
        const void *data = CMSG_DATA(at);
        if (at->cmsg_level == SOL_SOCKET && at->cmsg_type == SCM_TIMESTAMPNS)
            found.stamp = clock_microseconds(*(const struct timespec *)data);
        else if (at->cmsg_level == SOL_UDP && at->cmsg_type == UDP_GRO)
            found.segment_size = *(const int *)data;
        else if (at->cmsg_level == IPPROTO_IP && at->cmsg_type == IP_PKTINFO)
            found.interface = ((const struct in_pktinfo *)data)->ipi_ifindex;
        else if (at->cmsg_level == IPPROTO_IPV6 && at->cmsg_type == IPV6_PKTINFO)
            found.interface = ((const struct in6_pktinfo *)data)->ipi6_ifindex;
    }
    return found;
}

static uint64_t arrival_of(struct inbox *inbox, uint64_t stamp, struct moment now)
{
    uint64_t age = min64(now.wall - min64(stamp, now.wall), GREATEST_AGE);
    inbox->last_arrival = max64(inbox->last_arrival, now.monotonic - min64(age, now.monotonic));
    return inbox->last_arrival;
}

static void unpack(struct inbox *inbox, size_t i, struct moment now, struct haul *haul)
{
    struct ancillary ancillary = read_ancillary(&inbox->messages[i].msg_hdr);
    size_t size = inbox->messages[i].msg_len;
    size_t step = ancillary.segment_size > 0 ? (size_t)ancillary.segment_size : size;
    struct datagram datagram = {
        .from = address_of(&inbox->names[i]),
        .interface = ancillary.interface,
        .arrival = arrival_of(inbox, ancillary.stamp, now),
    };
    size_t at = 0;
    do {
        datagram.data = inbox->buffers[i] + at;
        datagram.size = min64(step, size - at);
        inbox->take(inbox->context, &datagram);
        haul->datagrams++;
        at += step;
    } while (at < size);
    haul->messages++;
    haul->bytes += size;
}

struct haul inbox_drain(struct inbox *inbox, int fd)
{
    struct haul haul = {0};
    while (!haul.emptied && haul.datagrams < DATAGRAMS_IN_A_SHARE) {
        int count = recvmmsg(fd, inbox->messages, MESSAGES, 0, NULL);
        struct moment now = {clock_read(CLOCK_REALTIME), clock_now()};
        for (int i = 0; i < count; i++) {
            unpack(inbox, i, now, &haul);
            reset_message(inbox, i);
        }
        haul.emptied = count < MESSAGES;
    }
    return haul;
}
