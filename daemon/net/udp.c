#include "daemon/net/udp.h"

#include <netinet/ip.h>
#include <netinet/ip6.h>
#include <netinet/udp.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/clock.h"

int udp_open(int family)
{
    int fd = socket(family, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd >= 0 && family == AF_INET6)
        udp_set(fd, IPPROTO_IPV6, IPV6_V6ONLY, true);
    return fd;
}

bool udp_set(int fd, int level, int option, int value)
{
    return setsockopt(fd, level, option, &value, sizeof value) == 0;
}

bool udp_set_ip(int fd, int family, int v4_option, int v6_option, int value)
{
    return family == AF_INET ? udp_set(fd, IPPROTO_IP, v4_option, value)
                             : udp_set(fd, IPPROTO_IPV6, v6_option, value);
}

size_t udp_grow_buffer(int fd, size_t size)
{
    if (!udp_set(fd, SOL_SOCKET, SO_RCVBUFFORCE, (int)size))
        udp_set(fd, SOL_SOCKET, SO_RCVBUF, (int)size);

    /* The kernel doubles the figure, to make room for its own records. */
    int doubled = 0;
    getsockopt(fd, SOL_SOCKET, SO_RCVBUF, &doubled, &(socklen_t){sizeof doubled});
    return (size_t)doubled / 2;
}

void udp_add_control(struct msghdr *message, int level, int type, const void *data, size_t size)
{
    struct cmsghdr *header = (void *)((uint8_t *)message->msg_control + message->msg_controllen);
    memset(header, 0, CMSG_SPACE(size));
    header->cmsg_len = CMSG_LEN(size);
    header->cmsg_level = level;
    header->cmsg_type = type;
    memcpy(CMSG_DATA(header), data, size);
    message->msg_controllen += CMSG_SPACE(size);
}

struct msghdr udp_message(const struct udp_target *target, union endpoint *name,
                          struct udp_control *control)
{
    struct msghdr message = {
        .msg_name = name,
        .msg_namelen = address_to_endpoint(&target->to, name),
        .msg_control = control,
    };
    if (name->any.sa_family == AF_INET) {
        struct in_pktinfo way = {.ipi_ifindex = (int)target->interface};
        memcpy(&way.ipi_spec_dst, target->source.ip + V4_OFFSET, sizeof way.ipi_spec_dst);
        udp_add_control(&message, IPPROTO_IP, IP_PKTINFO, &way, sizeof way);
    } else {
        struct in6_pktinfo way = {.ipi6_ifindex = target->interface};
        memcpy(&way.ipi6_addr, target->source.ip, sizeof way.ipi6_addr);
        udp_add_control(&message, IPPROTO_IPV6, IPV6_PKTINFO, &way, sizeof way);
    }
    return message;
}

uint32_t udp_overhead(int family)
{
    return (family == AF_INET ? sizeof(struct iphdr) : sizeof(struct ip6_hdr)) +
           sizeof(struct udphdr);
}

/* Reading datagrams many at a time, each with the moment at which the kernel received it */

enum {
    MESSAGES = 16,

    /* The largest message, and a little more so that the buffers fall in different cache sets. */
    BUFFER_SIZE = 65536 + 1536,

    READ_BUDGET = 512,
};

/* The kernel stamps by the wall clock, which can step. Nothing is taken to be older than this. */
#define MAX_AGE SECOND

struct udp_reader {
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
struct clock_pair {
    uint64_t wall;
    uint64_t monotonic;
};

struct ancillary {
    uint64_t stamp;
    int segment_size;
    unsigned interface;
    struct address to;
};

static void reset_message(struct udp_reader *reader, size_t i)
{
    reader->vectors[i] = (struct iovec){reader->buffers[i], BUFFER_SIZE};
    reader->messages[i].msg_hdr = (struct msghdr){
        .msg_name = &reader->names[i],
        .msg_namelen = sizeof reader->names[i],
        .msg_iov = &reader->vectors[i],
        .msg_iovlen = 1,
        .msg_control = &reader->controls[i],
        .msg_controllen = sizeof reader->controls[i],
    };
}

struct udp_reader *udp_reader_new(void (*take)(void *context, const struct datagram *datagram),
                                  void *context)
{
    struct udp_reader *reader = calloc(1, sizeof *reader);
    if (!reader)
        return NULL;
    reader->take = take;
    reader->context = context;
    for (size_t i = 0; i < MESSAGES; i++)
        reset_message(reader, i);
    return reader;
}

/* A kernel without one of these leaves out its ancillary data, and all else works. */
void udp_prepare_to_read(int fd, int family)
{
    udp_set(fd, SOL_SOCKET, SO_TIMESTAMPNS, true);
    udp_set(fd, SOL_UDP, UDP_GRO, true);
    udp_set_ip(fd, family, IP_PKTINFO, IPV6_RECVPKTINFO, true);
}

/* The kernel offers another address to answer from if this one is a group's or a broadcast. */
static void take_v4_way(struct ancillary *found, const struct in_pktinfo *way)
{
    found->interface = way->ipi_ifindex;
    if (way->ipi_addr.s_addr == way->ipi_spec_dst.s_addr)
        found->to = address_from_bytes(AF_INET, &way->ipi_addr);
}

static void take_v6_way(struct ancillary *found, const struct in6_pktinfo *way)
{
    found->interface = way->ipi6_ifindex;
    if (!IN6_IS_ADDR_MULTICAST(&way->ipi6_addr))
        found->to = address_from_bytes(AF_INET6, &way->ipi6_addr);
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
            take_v4_way(&found, data);
        else if (at->cmsg_level == IPPROTO_IPV6 && at->cmsg_type == IPV6_PKTINFO)
            take_v6_way(&found, data);
    }
    return found;
}

static uint64_t arrival_of(struct udp_reader *reader, uint64_t stamp, struct clock_pair now)
{
    uint64_t age = min64(now.wall - min64(stamp, now.wall), MAX_AGE);
    reader->last_arrival = max64(reader->last_arrival, now.monotonic - min64(age, now.monotonic));
    return reader->last_arrival;
}

static void unpack(struct udp_reader *reader, size_t i, struct clock_pair now,
                   struct udp_read_totals *totals)
{
    struct ancillary ancillary = read_ancillary(&reader->messages[i].msg_hdr);
    size_t size = reader->messages[i].msg_len;
    size_t step = ancillary.segment_size > 0 ? (size_t)ancillary.segment_size : size;
    struct datagram datagram = {
        .from = address_of(&reader->names[i]),
        .to = ancillary.to,
        .interface = ancillary.interface,
        .arrival = arrival_of(reader, ancillary.stamp, now),
    };
    size_t at = 0;
    do {
        datagram.data = reader->buffers[i] + at;
        datagram.size = min64(step, size - at);
        reader->take(reader->context, &datagram);
        totals->datagrams++;
        at += step;
    } while (at < size);
    totals->messages++;
    totals->bytes += size;
}

struct udp_read_totals udp_read(struct udp_reader *reader, int fd)
{
    struct udp_read_totals totals = {0};
    while (!totals.emptied && totals.datagrams < READ_BUDGET) {
        int count = recvmmsg(fd, reader->messages, MESSAGES, 0, NULL);
        struct clock_pair now = {clock_read(CLOCK_REALTIME), clock_now()};
        for (int i = 0; i < count; i++) {
            unpack(reader, i, now, &totals);
            reset_message(reader, i);
        }
        totals.emptied = count < MESSAGES;
    }
    return totals;
}
