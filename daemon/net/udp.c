#include "daemon/net/udp.h"

#include <netinet/ip.h>
#include <netinet/ip6.h>
#include <netinet/udp.h>
#include <string.h>
#include <unistd.h>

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
