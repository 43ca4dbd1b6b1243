#include "daemon/net/reply.h"

#include <errno.h>

#include "daemon/io.h"
#include "daemon/log.h"

void reply_close(struct reply *reply)
{
    io_close(&reply->v4_fd);
    io_close(&reply->v6_fd);
}

static struct udp_target *way_to(struct reply *reply, const struct address *host)
{
    uint64_t halves[2];
    memcpy(halves, host->ip, sizeof halves);
    return &reply->ways[mix64(halves[0] ^ halves[1]) % REPLY_SLOTS];
}

void reply_learn(struct reply *reply, const struct datagram *datagram)
{
    struct udp_target *way = way_to(reply, &datagram->from);
    way->to = datagram->from;
    way->interface = datagram->interface;
}

static int socket_for(struct reply *reply, int family)
{
    int *fd = family == AF_INET ? &reply->v4_fd : &reply->v6_fd;
    if (*fd < 0 && (*fd = udp_open(family)) >= 0)
        udp_set(*fd, SOL_SOCKET, SO_RCVBUF, 0); /* it is never read */
    return *fd;
}

static bool send_to(int fd, const struct udp_target *target, struct span datagram)
{
    union endpoint name;
    struct udp_control control;
    struct msghdr message = udp_message(target, &name, &control);
    message.msg_iov = &(struct iovec){(void *)datagram.data, datagram.size};
    message.msg_iovlen = 1;
    return sendmsg(fd, &message, 0) >= 0 || errno == EAGAIN;
}

/* Given an interface and no route, IPv4 looks for the host on the link itself. IPv6 fails, and is
 * left to find another way. */
void reply_send(struct reply *reply, const struct address *to, struct span datagram)
{
    const struct udp_target *known = way_to(reply, to);
    struct udp_target routed = {.to = *to};
    struct udp_target steered = routed;
    if (address_same_host(&known->to, to))
        steered.interface = known->interface;

    int fd = socket_for(reply, address_family(to));
    if (fd >= 0 && (send_to(fd, &steered, datagram) || send_to(fd, &routed, datagram)))
        return;
    if (errno != reply->last_error)
        log_line(SEVERITY_INFO, "cannot answer %s: %s; on a one-way link, set --silent",
                 address_text(to).text, strerror(errno));
    reply->last_error = errno;
}
