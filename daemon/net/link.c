#include "daemon/net/link.h"

#include <ifaddrs.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "daemon/net/netlink.h"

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

void link_update(struct link *link, const char *wanted, const struct address *to)
{
    unsigned index = choose_index(link, wanted, to);
    if (!inspect(link, index)) {
        link->index = 0;
        link->up = false;
        return;
    }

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
