#include "daemon/net/link.h"

#include <errno.h>
#include <fcntl.h>
#include <ifaddrs.h>
#include <linux/rtnetlink.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/io.h"
#include "daemon/log.h"

/* Routes, by rtnetlink(7) */

struct route_message {
    struct nlmsghdr header;
    struct rtmsg route;
    uint8_t attributes[1024];
};

static void add_attribute(struct route_message *message, uint16_t type, const void *data,
                          size_t size)
{
    uint8_t *at = (uint8_t *)message + message->header.nlmsg_len;
    struct rtattr attribute = {.rta_len = RTA_LENGTH(size), .rta_type = type};
    memcpy(at, &attribute, sizeof attribute);
    memcpy(at + RTA_LENGTH(0), data, size);
    message->header.nlmsg_len += RTA_SPACE(size);
}

/* The kernel has answered by the time that send() returns. */
static bool exchange(struct route_message *message)
{
    int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE);
    if (fd < 0)
        return false;
    ssize_t size = send(fd, message, message->header.nlmsg_len, 0);
    if (size > 0)
        size = recv(fd, message, sizeof *message, MSG_DONTWAIT);
    close(fd);
    return size > 0 && message->header.nlmsg_len <= (size_t)size &&
           message->header.nlmsg_type == RTM_NEWROUTE;
}

static const struct rtattr *find_attribute(const struct rtattr *first, int size, uint16_t type)
{
    for (const struct rtattr *at = first; RTA_OK(at, size); at = RTA_NEXT(at, size))
        if (at->rta_type == type)
            return at;
    return NULL;
}

static uint32_t number_in(const struct rtattr *attribute)
{
    return attribute ? *(const uint32_t *)RTA_DATA(attribute) : 0;
}

static void read_answer(struct route *route, const struct route_message *message)
{
    const struct rtattr *first = (const struct rtattr *)message->attributes;
    int size = RTM_PAYLOAD(&message->header);
    const struct rtattr *source = find_attribute(first, size, RTA_PREFSRC);
    const struct rtattr *metrics = find_attribute(first, size, RTA_METRICS);

    route->interface = number_in(find_attribute(first, size, RTA_OIF));
    route->broadcast = message->route.rtm_type == RTN_BROADCAST;
    if (source)
        route->source = address_from_bytes(message->route.rtm_family, RTA_DATA(source));
    if (metrics)
        route->mtu = number_in(find_attribute(RTA_DATA(metrics), RTA_PAYLOAD(metrics), RTAX_MTU));
}

bool route_find(struct route *route, const struct address *to, unsigned interface)
{
    int family = address_family(to);
    size_t offset = family == AF_INET ? V4_OFFSET : 0;
    size_t size = sizeof to->ip - offset;
    struct route_message message = {
        .header = {NLMSG_LENGTH(sizeof message.route), RTM_GETROUTE, NLM_F_REQUEST, 0, 0},
        .route = {.rtm_family = family, .rtm_dst_len = 8 * size},
    };
    add_attribute(&message, RTA_DST, to->ip + offset, size);
    if (interface)
        add_attribute(&message, RTA_OIF, &interface, sizeof interface);

    *route = (struct route){0};
    if (exchange(&message))
        read_answer(route, &message);
    return route->interface != 0;
}

bool route_is_broadcast(const struct address *to)
{
    struct address all = address_from_bytes(AF_INET, &(in_addr_t){INADDR_BROADCAST});
    struct route route;
    return address_same_host(to, &all) || (route_find(&route, to, 0) && route.broadcast);
}

/* Changes */

#define SETTLING_TIME (10 * MILLISECOND)

struct link_watch {
    int fd;
    struct event *readable;
    struct event *settled;
    uint64_t removed; /* a bit for each index, modulo 64 */
    void (*changed)(void *context);
    void *context;
};

/* A notification comes in a datagram of its own, so its start is all that needs reading. */
static void on_readable(evutil_socket_t fd, short what, void *context)
{
    (void)what;
    struct link_watch *watch = context;
    struct {
        struct nlmsghdr header;
        struct ifinfomsg link;
    } message = {0};
    if (recv(fd, &message, sizeof message, 0) < 0 && errno == ENOBUFS)
        watch->removed = UINT64_MAX;
    else if (message.header.nlmsg_type == RTM_DELLINK)
        watch->removed |= UINT64_C(1) << (unsigned)message.link.ifi_index % 64;
    if (!evtimer_pending(watch->settled, NULL))
        clock_wake_at(watch->settled, clock_now() + SETTLING_TIME);
}

static void on_settled(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct link_watch *watch = context;
    watch->changed(watch->context);
    watch->removed = 0;
}

static bool subscribe(struct link_watch *watch, struct event_base *base)
{
    struct sockaddr_nl groups = {
        .nl_family = AF_NETLINK,
        .nl_groups = RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR | RTMGRP_IPV4_ROUTE |
                     RTMGRP_IPV6_ROUTE,
    };
    watch->fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_ROUTE);
    if (watch->fd < 0 || bind(watch->fd, (struct sockaddr *)&groups, sizeof groups) < 0)
        return false;
    watch->readable = event_new(base, watch->fd, EV_READ | EV_PERSIST, on_readable, watch);
    watch->settled = evtimer_new(base, on_settled, watch);
    return watch->readable && watch->settled && event_add(watch->readable, NULL) == 0;
}

struct link_watch *link_watch_new(struct event_base *base, void (*changed)(void *context),
                                  void *context)
{
    struct link_watch *watch = malloc(sizeof *watch);
    if (watch) {
        *watch = (struct link_watch){.changed = changed, .context = context};
        if (subscribe(watch, base))
            return watch;
    }
    log_line(SEVERITY_WARNING, "cannot follow changes to the interfaces: %s", strerror(errno));
    link_watch_free(watch);
    return NULL;
}

bool link_watch_saw_removal(const struct link_watch *watch, unsigned index)
{
    return index && watch->removed >> index % 64 & 1;
}

void link_watch_free(struct link_watch *watch)
{
    if (!watch)
        return;
    event_free_if_any(watch->readable);
    event_free_if_any(watch->settled);
    io_close(&watch->fd);
    free(watch);
}

/* Links */

unsigned link_holding(const struct address *address)
{
    struct ifaddrs *list;
    if (getifaddrs(&list) < 0)
        return 0;
    unsigned index = 0;
    for (const struct ifaddrs *at = list; at && !index; at = at->ifa_next) {
        if (!at->ifa_addr || at->ifa_addr->sa_family != address_family(address))
            continue;
        struct address held = address_of((const union endpoint *)at->ifa_addr);
        if (address_same_host(&held, address))
            index = if_nametoindex(at->ifa_name);
    }
    freeifaddrs(list);
    return index;
}

static unsigned choose_index(const struct link *link, const char *wanted, const struct address *to)
{
    struct address address;
    struct route route;
    if (wanted)
        return address_parse_host(&address, wanted) ? link_holding(&address)
                                                    : if_nametoindex(wanted);
    return route_find(&route, to, 0) ? route.interface : if_nametoindex(link->name);
}

static bool inspect(struct link *link, unsigned index)
{
    struct ifreq flags = {0};
    if (!index || !if_indextoname(index, flags.ifr_name))
        return false;
    struct ifreq mtu = flags;
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return false;
    bool known = ioctl(fd, SIOCGIFFLAGS, &flags) == 0 && ioctl(fd, SIOCGIFMTU, &mtu) == 0;
    close(fd);

    memcpy(link->name, flags.ifr_name, sizeof link->name);
    link->up = flags.ifr_flags & IFF_RUNNING;
    link->loopback = flags.ifr_flags & IFF_LOOPBACK;
    link->mtu = mtu.ifr_mtu;
    return known;
}

/* A router's advertisement or a sysctl can set it below the device's. */
static uint32_t ipv6_mtu(const struct link *link)
{
    char path[64];
    char text[16] = "";
    snprintf(path, sizeof path, "/proc/sys/net/ipv6/conf/%s/mtu", link->name);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    bool known = fd >= 0 && read(fd, text, sizeof text - 1) > 0;
    io_close(&fd);
    return known ? strtoul(text, NULL, 10) : link->mtu;
}

void link_update(struct link *link, const char *wanted, const struct address *to)
{
    unsigned index = choose_index(link, wanted, to);
    if (!inspect(link, index)) {
        link->index = 0;
        link->up = false;
        return;
    }

    if (address_family(to) == AF_INET6)
        link->mtu = min64(link->mtu, ipv6_mtu(link));
    struct route route;
    route_find(&route, to, wanted ? index : 0);
    if (route.mtu)
        link->mtu = min64(link->mtu, route.mtu);

    struct address named;
    if (wanted && address_parse_host(&named, wanted) &&
        address_family(&named) == address_family(to))
        link->source = named;
    else if (index != link->index || !link_holding(&link->source))
        link->source = route.source;
    link->index = index;
}

const char *link_trouble(const struct link *link, const char *wanted, char *buffer, size_t room)
{
    if (link->up)
        return NULL;
    if (link->index)
        snprintf(buffer, room, "%s is down", link->name);
    else if (wanted || link->name[0])
        snprintf(buffer, room, "there is no interface %s", wanted ? wanted : link->name);
    else
        snprintf(buffer, room, "there is no route to it, and no --interface was given");
    return buffer;
}
