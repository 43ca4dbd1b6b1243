#include "daemon/net/listener.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/clock.h"
#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/net/link.h"
#include "daemon/net/overflow.h"
#include "daemon/net/reply.h"
#include "daemon/net/udp.h"

/* With less, a receiver that is kept from the processor for a moment loses datagrams. */
#define AMPLE_BUFFER (4 * MIB)

#define MAX_COALESCING (4 * MILLISECOND)

/* More than this at once would no longer be in the processor's cache. */
#define MAX_COALESCED_BYTES MIB

enum {
    /* Traffic may leap to 1 Gbit/s without warning. */
    SUDDEN_BYTES_PER_MICROSECOND = 125
};

/* Waking costs more than reading does. So under steady traffic a socket leaves the event loop's
 * poll set and is emptied on a timer, as seldom as its buffer allows. */
struct listen_socket {
    struct listen_address status;
    struct listener *listener;
    int fd; /* -1 while it is closed */
    struct event *readable;
    struct event *timer;

    uint64_t last_emptied;
    uint64_t bytes; /* read since then */
    struct overflow_meter overflow;
};

struct listener {
    struct event_base *base;
    const struct settings *settings;
    struct listener_host host;
    struct udp_reader *reader;
    const struct listen_socket *being_read;
    struct reply reply;
    struct link_watch *watch;
    struct address source;
    bool any_source;
    size_t count;
    struct listen_socket sockets[];
};

/* Reading */

/* 0 if traffic is too thin for a delay to save anything. */
static uint64_t coalescing_delay(const struct listen_socket *sock, uint64_t elapsed)
{
    if (!sock->bytes || (elapsed > 2 * MAX_COALESCING && sock->bytes < 16 * KIB))
        return 0;
    uint64_t room = min64(sock->status.buffer_size / 2, MAX_COALESCED_BYTES);
    uint64_t pace = max64(sock->bytes / max64(elapsed, 1), SUDDEN_BYTES_PER_MICROSECOND);
    return clamp64(room / pace, 1, MAX_COALESCING);
}

static void plan_next_read(struct listen_socket *sock, bool emptied)
{
    uint64_t now = clock_now();
    if (!emptied) {
        clock_wake_at(sock->timer, now);
        return;
    }
    uint64_t delay = coalescing_delay(sock, now - sock->last_emptied);
    sock->last_emptied = now;
    sock->bytes = 0;
    if (delay)
        clock_wake_at(sock->timer, now + delay);
    else
        event_add(sock->readable, NULL);
}

static void on_wake(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct listen_socket *sock = context;
    struct listener *listener = sock->listener;
    listener->being_read = sock;
    struct udp_read_totals totals = udp_read(listener->reader, sock->fd);
    sock->bytes += totals.bytes;
    plan_next_read(sock, totals.emptied);
    struct overflow_reading overflow = overflow_measure(&sock->overflow, sock->fd, &totals);
    if (totals.messages || overflow.datagrams)
        listener->host.drained(listener->host.context, overflow.datagrams, overflow.backlog);
}

/* Opening */

static void store_address(struct sockaddr_storage *storage, const struct address *address)
{
    union endpoint endpoint;
    size_t size = address_to_endpoint(address, &endpoint);
    memcpy(storage, &endpoint, size);
}

/* For the source alone, unless that is unspecified. */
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
static bool open_socket(struct listen_socket *sock, unsigned interface)
{
    struct listener *listener = sock->listener;
    struct address address = sock->status.address;
    address.scope = interface;
    int family = address_family(&address);
    bool multicast = address_is_multicast(&address);
    int fd = sock->fd = udp_open(family);
    if (fd < 0)
        return false;
    udp_prepare_to_read(fd, family);
    sock->overflow = overflow_meter_of(family);
    size_t buffer_size = udp_grow_buffer(fd, LISTENER_BUFFER);
    udp_set(fd, SOL_SOCKET, SO_REUSEADDR, multicast || route_is_broadcast(&address));
    udp_set_ip(fd, family, IP_MULTICAST_ALL, IPV6_MULTICAST_ALL, false);

    union endpoint endpoint;
    socklen_t size = address_to_endpoint(&address, &endpoint);
    if (bind(fd, &endpoint.any, size) != 0 || (multicast && !join(fd, &address, &listener->source)))
        return false;
    sock->status.buffer_size = buffer_size;
    sock->readable = event_new(listener->base, fd, EV_READ, on_wake, sock);
    sock->timer = evtimer_new(listener->base, on_wake, sock);
    return sock->readable && sock->timer && event_add(sock->readable, NULL) == 0;
}

static void close_socket(struct listen_socket *sock)
{
    event_free_if_any(sock->readable);
    event_free_if_any(sock->timer);
    io_close(&sock->fd);
    *sock = (struct listen_socket){sock->status, sock->listener, .fd = -1};
}

/* Following the interfaces */

/* The kernel applies --source to groups alone, and --interface to IPv4 groups alone. */
static void filter(void *context, const struct datagram *datagram)
{
    struct listener *listener = context;
    if (!listener->any_source && !address_same_host(&datagram->from, &listener->source))
        return;
    if (listener->settings->interface &&
        datagram->interface != listener->sockets[0].status.link.index)
        return;
    reply_learn(&listener->reply, datagram, &listener->being_read->fd);
    listener->host.take(listener->host.context, datagram);
}

static bool needs_link(const struct listener *listener, const struct listen_address *status)
{
    return listener->settings->interface || address_is_multicast(&status->address);
}

static void log_listening(const struct listener *listener, const struct listen_address *status)
{
    struct phrase address = address_text(&status->address);
    if (status->trouble[0])
        log_line(SEVERITY_WARNING, "waiting to listen on %s: %s", address.text, status->trouble);
    else if (needs_link(listener, status))
        log_line(SEVERITY_INFO, "listening on %s (%s%s)", address.text, status->link.name,
                 listener->settings->interface ? "" : ", by the routing table");
    else
        log_line(SEVERITY_INFO, "listening on %s", address.text);
}

/* False on a failure that no change to the interfaces would mend. */
static bool update_socket(struct listen_socket *sock, bool rejoin)
{
    struct listen_address *status = &sock->status;
    const char *wanted = sock->listener->settings->interface;
    unsigned index_before = status->link.index;
    bool linked = needs_link(sock->listener, status);
    status->trouble[0] = '\0';
    if (linked) {
        link_update(&status->link, wanted, &status->address);
        link_trouble(&status->link, wanted, status->trouble, sizeof status->trouble);
    }
    if (rejoin || status->link.index != index_before)
        close_socket(sock);
    if (sock->fd >= 0 || (linked && !status->link.index) ||
        open_socket(sock, linked ? status->link.index : link_holding(&status->address)))
        return true;

    int error = errno;
    close_socket(sock);
    snprintf(status->trouble, sizeof status->trouble, "%s",
             error == EADDRNOTAVAIL ? "this host does not have that address" : strerror(error));
    return error == EADDRNOTAVAIL || error == ENODEV;
}

static void on_links_changed(void *context)
{
    struct listener *listener = context;
    for (size_t i = 0; i < listener->count; i++) {
        struct listen_socket *sock = &listener->sockets[i];
        struct listen_address before = sock->status;
        update_socket(sock, link_watch_saw_removal(listener->watch, before.link.index));
        if (sock->status.link.index != before.link.index ||
            strcmp(sock->status.trouble, before.trouble) != 0)
            log_listening(listener, &sock->status);
    }
}

static bool open_sockets(struct listener *listener)
{
    const struct endpoint_list *addresses = &listener->settings->addresses;
    size_t buffer_size = LISTENER_BUFFER;
    while (listener->count < addresses->count) {
        struct address address = address_of(&addresses->items[listener->count]);
        struct listen_socket *sock = &listener->sockets[listener->count++];
        *sock = (struct listen_socket){.status.address = address, .listener = listener, .fd = -1};
        if (!update_socket(sock, false)) {
            log_line(SEVERITY_ERROR, "cannot listen on %s: %s", address_text(&address).text,
                     sock->status.trouble);
            return false;
        }
        log_listening(listener, &sock->status);
        if (sock->fd >= 0)
            buffer_size = sock->status.buffer_size;
    }
    if (buffer_size < LISTENER_BUFFER)
        log_line(buffer_size < AMPLE_BUFFER ? SEVERITY_INFO : SEVERITY_DEBUG,
                 "the socket buffer is capped at %s; for high rates, run "
                 "sysctl net.core.rmem_max=%" PRIu64,
                 phrase_size(buffer_size).text, LISTENER_BUFFER);
    return true;
}

struct listener *listener_new(struct event_base *base, const struct settings *settings,
                              const struct listener_host *host)
{
    size_t count = settings->addresses.count;
    struct listener *listener = calloc(1, sizeof *listener + count * sizeof *listener->sockets);
    struct udp_reader *reader = listener ? udp_reader_new(filter, listener) : NULL;
    if (!reader) {
        log_line(SEVERITY_ERROR, "out of memory");
        free(listener);
        return NULL;
    }
    listener->settings = settings;
    listener->host = *host;
    listener->base = base;
    listener->reader = reader;
    listener->source = address_of(&settings->source);
    listener->any_source = address_is_unspecified(&listener->source);
    listener->watch = link_watch_new(base, on_links_changed, listener);
    if (open_sockets(listener))
        return listener;
    listener_free(listener);
    return NULL;
}

void listener_free(struct listener *listener)
{
    if (!listener)
        return;
    for (size_t i = 0; i < listener->count; i++)
        close_socket(&listener->sockets[i]);
    link_watch_free(listener->watch);
    free(listener->reader);
    free(listener);
}

static int any_socket(const struct listener *listener, int family)
{
    for (const struct listen_socket *sock = listener->sockets;
         sock < listener->sockets + listener->count; sock++)
        if (sock->fd >= 0 && address_family(&sock->status.address) == family)
            return sock->fd;
    return -1;
}

void listener_answer(struct listener *listener, const struct address *to, struct span datagram)
{
    reply_send(&listener->reply, to, datagram, any_socket(listener, address_family(to)));
}

const struct listen_address *listener_address(const struct listener *listener, size_t index)
{
    return index < listener->count ? &listener->sockets[index].status : NULL;
}
