#include "daemon/net/reply.h"

#include <errno.h>

#include "daemon/log.h"

static struct way_back *set_of(struct reply *reply, const struct address *sender)
{
    uint64_t halves[2];
    memcpy(halves, sender->ip, sizeof halves);
    return reply->sets[mix64(halves[0] ^ halves[1] ^ sender->port) % REPLY_SETS];
}

static bool leads_to(const struct way_back *way, const struct address *sender)
{
    const struct address *to = &way->target.to;
    return way->fd && address_same_host(to, sender) && to->port == sender->port &&
           to->scope == sender->scope;
}

/* The last of the set if the sender is not in it. */
static struct way_back *find(struct way_back *set, const struct address *sender)
{
    struct way_back *way = set;
    while (way < set + REPLY_WAYS - 1 && !leads_to(way, sender))
        way++;
    return way;
}

void reply_learn(struct reply *reply, const struct datagram *datagram, const int *fd)
{
    struct way_back *set = set_of(reply, &datagram->from);
    for (struct way_back *way = find(set, &datagram->from); way > set; way--)
        way[0] = way[-1];
    *set = (struct way_back){{datagram->from, datagram->to, datagram->interface}, fd};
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
 * left to find another way. Both fail if the host has lost the address. */
static bool send_back(const struct way_back *way, struct span datagram)
{
    const struct udp_target *known = &way->target;
    return send_to(*way->fd, known, datagram) ||
           send_to(*way->fd, &(struct udp_target){known->to, known->source, 0}, datagram);
}

void reply_send(struct reply *reply, const struct address *to, struct span datagram, int other_fd)
{
    const struct way_back *way = find(set_of(reply, to), to);
    bool is_known = leads_to(way, to) && *way->fd >= 0;
    int fd = is_known ? *way->fd : other_fd;
    if (fd < 0 || (is_known && send_back(way, datagram)) ||
        send_to(fd, &(struct udp_target){.to = *to}, datagram))
        return;
    if (errno != reply->last_error)
        log_line(SEVERITY_INFO, "cannot answer %s: %s; on a one-way link, set --silent",
                 address_text(to).text, strerror(errno));
    reply->last_error = errno;
}
