#include "daemon/net/tap.h"

#include <errno.h>
#include <linux/sock_diag.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "daemon/clock.h"

#define LONGEST_NAP (4 * MILLISECOND)

/* More than this in one nap would no longer be in the processor's cache. */
#define MOST_IN_A_NAP MIB

enum {
    /* Traffic may leap to 1 Gbit/s without warning. */
    SUDDEN_BYTES_PER_MICROSECOND = 125
};

struct tap {
    const struct tap_host *host;
    int fd;
    size_t buffer_size;
    struct event *readable;
    struct event *nap;

    uint64_t last_emptied;
    uint64_t bytes; /* read since then */
    uint32_t drops; /* the socket's count when it was last asked */
};

static void report(struct tap *tap, const struct haul *haul)
{
    uint32_t memory[SK_MEMINFO_VARS] = {[SK_MEMINFO_RCVBUF] = 1};
    getsockopt(tap->fd, SOL_SOCKET, SO_MEMINFO, memory, &(socklen_t){sizeof memory});
    uint64_t messages_dropped = memory[SK_MEMINFO_DROPS] - tap->drops;
    tap->drops = memory[SK_MEMINFO_DROPS];

    /* The dropped messages are taken to have held as many datagrams as those that were read. */
    uint64_t dropped = messages_dropped * haul->datagrams / haul->messages;
    double backlog = (double)memory[SK_MEMINFO_RMEM_ALLOC] / memory[SK_MEMINFO_RCVBUF];
    tap->host->drained(tap->host->context, dropped, backlog < 1 ? backlog : 1);
}

/* 0 if traffic is too thin for a nap to save anything. */
static uint64_t nap_length(const struct tap *tap, uint64_t elapsed)
{
    if (!tap->bytes || (elapsed > 2 * LONGEST_NAP && tap->bytes < 16 * KIB))
        return 0;
    uint64_t room = min64(tap->buffer_size / 2, MOST_IN_A_NAP);
    uint64_t pace = max64(tap->bytes / max64(elapsed, 1), SUDDEN_BYTES_PER_MICROSECOND);
    return clamp64(room / pace, 1, LONGEST_NAP);
}

static void plan_next_read(struct tap *tap, bool emptied)
{
    uint64_t now = clock_now();
    if (!emptied) {
        clock_wake_at(tap->nap, now);
        return;
    }
    uint64_t nap = nap_length(tap, now - tap->last_emptied);
    tap->last_emptied = now;
    tap->bytes = 0;
    if (nap)
        clock_wake_at(tap->nap, now + nap);
    else
        event_add(tap->readable, NULL);
}

static void on_wake(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct tap *tap = context;
    struct haul haul = inbox_drain(tap->host->inbox, tap->fd);
    tap->bytes += haul.bytes;
    plan_next_read(tap, haul.emptied);
    if (haul.messages)
        report(tap, &haul);
}

static void store_address(struct sockaddr_storage *storage, const struct address *address)
{
    union endpoint endpoint;
    size_t size = address_to_endpoint(address, &endpoint);
    memcpy(storage, &endpoint, size);
}

static bool join(int fd, const struct address *group, const struct address *source)
{
    int level = address_family(group) == AF_INET ? IPPROTO_IP : IPPROTO_IPV6;
    if (address_is_unspecified(source)) {
        struct group_req request = {.gr_interface = group->scope};
        store_address(&request.gr_group, group);
        return setsockopt(fd, level, MCAST_JOIN_GROUP, &request, sizeof request) == 0;
    }
    struct group_source_req request = {.gsr_interface = group->scope};
    store_address(&request.gsr_group, group);
    store_address(&request.gsr_source, source);
    return setsockopt(fd, level, MCAST_JOIN_SOURCE_GROUP, &request, sizeof request) == 0;
}

/* Bound to its group, a socket gets no other group's datagrams. A unicast port is not shared, as
 * only one of the sockets would get each datagram. */
static bool open_socket(struct tap *tap, const struct address *address,
                        const struct address *source)
{
    int family = address_family(address);
    bool multicast = address_is_multicast(address);
    tap->fd = udp_open(family);
    if (tap->fd < 0)
        return false;
    inbox_prepare_socket(tap->fd, family);
    tap->buffer_size = udp_grow_buffer(tap->fd, TAP_BUFFER);
    udp_set(tap->fd, SOL_SOCKET, SO_REUSEADDR, multicast);
    udp_set_ip(tap->fd, family, IP_MULTICAST_ALL, IPV6_MULTICAST_ALL, false);

    union endpoint endpoint;
    socklen_t size = address_to_endpoint(address, &endpoint);
    return bind(tap->fd, &endpoint.any, size) == 0 &&
           (!multicast || join(tap->fd, address, source));
}

struct tap *tap_new(const struct tap_host *host, const struct address *address, unsigned interface,
                    const struct address *source)
{
    struct tap *tap = calloc(1, sizeof *tap);
    if (!tap)
        return NULL;
    tap->host = host;
    struct address scoped = *address;
    scoped.scope = interface;
    if (open_socket(tap, &scoped, source)) {
        tap->readable = event_new(host->base, tap->fd, EV_READ, on_wake, tap);
        tap->nap = evtimer_new(host->base, on_wake, tap);
        if (tap->readable && tap->nap && event_add(tap->readable, NULL) == 0)
            return tap;
    }
    int error = errno;
    tap_free(tap);
    errno = error;
    return NULL;
}

void tap_free(struct tap *tap)
{
    if (!tap)
        return;
    event_free_if_any(tap->readable);
    event_free_if_any(tap->nap);
    if (tap->fd >= 0)
        close(tap->fd);
    free(tap);
}

size_t tap_buffer_size(const struct tap *tap)
{
    return tap->buffer_size;
}
