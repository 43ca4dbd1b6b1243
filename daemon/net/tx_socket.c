#include "daemon/net/tx_socket.h"

#include <errno.h>
#include <netinet/udp.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#include <linux/errqueue.h>
#include <linux/sockios.h>

#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/net/link.h"
#include "daemon/net/udp.h"

#define FEEDBACK_BUFFER (4 * MIB)

/* A failed send is tried again after a quarter of the time for which it has been failing. */
#define MIN_RETRY (MILLISECOND / 4)
#define MAX_RETRY SECOND

/* How long sends fail before that is trouble. A full queue is usual on a slow link. */
#define QUIET_FAILURE_TIME (SECOND / 4)
#define QUIET_FULL_QUEUE_TIME (2 * SECOND)

#define FULL_QUEUE_MEMORY (10 * SECOND)

enum {
    ERROR_BUDGET = 64,
    QUOTE_SIZE = 32, /* of a datagram, which tells the sender which it was */
};

struct tx_socket {
    const struct settings *settings;
    struct tx_socket_host host;
    struct address to;
    struct link link;
    struct link_watch *watch;

    int fd;
    struct udp_reader *reader;
    struct event *readable;
    struct event *retry; /* when the socket is writable, or after a while */
    struct event *pause;

    uint32_t mtu;    /* of the session, or 0 */
    bool had_source; /* address, which is how receivers know the session */
    bool fragments;

    uint64_t blocked_since; /* or NEVER */
    int queued;             /* bytes in the kernel, when it last had no room for more */
    char trouble[LINK_TROUBLE_SIZE];
    uint64_t queue_full_at; /* or 0 */
    int last_logged;        /* an errno, so that a lasting one is told once */
    bool can_segment;
    struct batch batch;
};

static bool is_news(struct tx_socket *tx, int error)
{
    bool news = error != tx->last_logged;
    tx->last_logged = error;
    return news;
}

/* PROBE forbids fragments like DO, but heeds only the device's MTU. IPv6 has one of its own, and a
 * send that fails is the only news of its fall. */
static bool set_fragmenting(struct tx_socket *tx, bool fragments)
{
    int family = address_family(&tx->to);
    int whole = family == AF_INET ? IP_PMTUDISC_PROBE : IPV6_PMTUDISC_DO;
    tx->fragments = fragments;
    return udp_set_ip(tx->fd, family, IP_MTU_DISCOVER, IPV6_MTU_DISCOVER,
                      fragments ? IP_PMTUDISC_DONT : whole);
}

/* The size of a file's symbols is fixed once it is announced. */
static void fragment_to_fit(struct tx_socket *tx, uint32_t mtu)
{
    if (!tx->fragments && set_fragmenting(tx, true))
        log_line(SEVERITY_WARNING,
                 "the path to %s takes only %u bytes a datagram, so they now go in fragments; set "
                 "--mtu %u",
                 address_text(&tx->to).text, mtu, mtu);
}

static void take_icmp(struct tx_socket *tx, const struct sock_extended_err *error)
{
    if (error->ee_errno == EMSGSIZE)
        fragment_to_fit(tx, error->ee_info);
    else if (is_news(tx, (int)error->ee_errno))
        log_line(SEVERITY_INFO, "%s %s (%s); sending all the same", address_text(&tx->to).text,
                 error->ee_errno == ECONNREFUSED ? "is not listening" : "cannot be reached",
                 strerror((int)error->ee_errno));
}

/* Returns whether the network had sent any. Each also fails one send that was not at fault. */
static bool take_errors(struct tx_socket *tx)
{
    bool from_network = false;
    for (int i = 0; i < ERROR_BUDGET; i++) {
        struct udp_control control[2];
        uint8_t quote[QUOTE_SIZE];
        struct msghdr message = {.msg_iov = &(struct iovec){quote, sizeof quote},
                                 .msg_iovlen = 1,
                                 .msg_control = control,
                                 .msg_controllen = sizeof control};
        ssize_t size = recvmsg(tx->fd, &message, MSG_ERRQUEUE);
        if (size < 0)
            break;
        for (struct cmsghdr *at = CMSG_FIRSTHDR(&message); at; at = CMSG_NXTHDR(&message, at)) {
            const struct sock_extended_err *error = (const void *)CMSG_DATA(at);
            bool is_error = (at->cmsg_level == IPPROTO_IP && at->cmsg_type == IP_RECVERR) ||
                            (at->cmsg_level == IPPROTO_IPV6 && at->cmsg_type == IPV6_RECVERR);
            if (is_error && error->ee_origin != SO_EE_ORIGIN_LOCAL) {
                take_icmp(tx, error);
                tx->host.bounced(tx->host.context, (struct span){quote, (size_t)size},
                                 error->ee_errno == ECONNREFUSED ? CAUSE_PORT_CLOSED
                                                                 : CAUSE_UNREACHABLE);
                from_network = true;
            } else if (is_error && error->ee_errno == EMSGSIZE) {
                fragment_to_fit(tx, error->ee_info);
            }
        }
    }
    return from_network;
}

/* Reports come by unicast. A broadcast to the socket's own port comes back to it. */
static void filter(void *context, const struct datagram *datagram)
{
    struct tx_socket *tx = context;
    if (datagram->from.port != tx->settings->source_port || !address_is_unspecified(&datagram->to))
        tx->host.take(tx->host.context, datagram);
}

static void on_readable(evutil_socket_t fd, short what, void *context)
{
    (void)what;
    struct tx_socket *tx = context;
    if (udp_read(tx->reader, fd).messages == 0)
        take_errors(tx);
}

static void on_retry(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct tx_socket *tx = context;
    tx->host.ready(tx->host.context);
}

static const char *text_of(int error)
{
    switch (error) {
    case EAGAIN:
        return "the interface's queue does not move";
    case ENOBUFS:
        return "the interface's queue drops every datagram";
    case EPERM:
        return "this host's firewall drops every datagram";
    default:
        return strerror(error);
    }
}

static void note_failure(struct tx_socket *tx, int error)
{
    uint64_t now = clock_now();
    tx->blocked_since = min64(tx->blocked_since, now);
    bool is_full = error == EAGAIN || error == ENOBUFS;
    uint64_t quiet = is_full ? QUIET_FULL_QUEUE_TIME : QUIET_FAILURE_TIME;
    if (now - tx->blocked_since < min64(quiet, tx->settings->timeout) ||
        strcmp(tx->trouble, text_of(error)) == 0)
        return;
    snprintf(tx->trouble, sizeof tx->trouble, "%s", text_of(error));
    log_line(SEVERITY_WARNING, "cannot send to %s (%s): %s; trying again",
             address_text(&tx->to).text, tx->link.name, tx->trouble);
}

static void note_progress(struct tx_socket *tx)
{
    if (tx->trouble[0])
        log_line(SEVERITY_INFO, "sending to %s again", address_text(&tx->to).text);
    tx->trouble[0] = '\0';
    tx->blocked_since = NEVER;
}

static void back_off(struct tx_socket *tx, int error)
{
    uint64_t now = clock_now();

    /* A queue with room for only part of a segmented message drops the rest, and says nothing. */
    if (error == ENOBUFS) {
        tx->batch.segmenting = false;
        tx->queue_full_at = now;
    }
    clock_wake_at(tx->pause, now + clamp64((now - tx->blocked_since) / 4, MIN_RETRY, MAX_RETRY));
}

static int queued_bytes(const struct tx_socket *tx)
{
    int queued = 0;
    ioctl(tx->fd, SIOCOUTQ, &queued);
    return queued;
}

/* A slow link may take long to make room for another message. */
static bool queue_has_moved(struct tx_socket *tx)
{
    int before = tx->queued;
    tx->queued = queued_bytes(tx);
    return tx->queued < before;
}

/* A link-local address means nothing without its interface. */
static bool names_interface(const struct tx_socket *tx)
{
    return tx->settings->interface || address_is_multicast(&tx->to) ||
           address_is_link_local(&tx->to) || address_is_link_local(&tx->link.source);
}

static int send_batch(struct tx_socket *tx)
{
    if (!tx->batch.count)
        return 0;
    if (tx->queue_full_at && clock_now() - tx->queue_full_at > FULL_QUEUE_MEMORY) {
        tx->batch.segmenting = tx->can_segment;
        tx->queue_full_at = 0;
    }
    struct udp_target target = {tx->to, tx->link.source, names_interface(tx) ? tx->link.index : 0};
    size_t sent_before = tx->batch.sent;
    int error = batch_send(&tx->batch, tx->fd, &target);
    if ((error == EAGAIN && queue_has_moved(tx)) || !error || tx->batch.sent != sent_before)
        note_progress(tx);
    if (error)
        note_failure(tx, error);
    return error;
}

bool tx_socket_flush(struct tx_socket *tx)
{
    if (!tx->link.up)
        return tx->batch.count == 0;

    int error;
    for (bool first = true; (error = send_batch(tx)) == EPERM; first = false) {
        if (first)
            tx->host.bounced(tx->host.context, batch_next(&tx->batch), CAUSE_FIREWALL);
        if (is_news(tx, error))
            log_line(SEVERITY_WARNING, "this host's firewall drops datagrams to %s",
                     address_text(&tx->to).text);
        batch_skip(&tx->batch);
    }
    if (error == EAGAIN || (error && take_errors(tx))) {
        event_add(tx->retry, NULL);
        clock_wake_at(tx->pause, clock_now() + MAX_RETRY);
    } else if (error) {
        back_off(tx, error);
    }
    return !error;
}

void tx_socket_set_mtu(struct tx_socket *tx, uint32_t mtu)
{
    tx->mtu = mtu;
}

uint64_t tx_socket_blocked_since(const struct tx_socket *tx)
{
    return tx->blocked_since;
}

const char *tx_socket_trouble(const struct tx_socket *tx)
{
    return tx->trouble[0] ? tx->trouble : NULL;
}

bool tx_socket_is_drained(const struct tx_socket *tx)
{
    return queued_bytes(tx) == 0;
}

void tx_socket_give_up(struct tx_socket *tx)
{
    take_errors(tx);
    if (tx->batch.count)
        tx->host.bounced(tx->host.context, batch_next(&tx->batch), CAUSE_SENDER_STOPPED);
}

static void follow_mtu(struct tx_socket *tx, uint32_t before)
{
    if (tx->link.mtu < tx->mtu) {
        fragment_to_fit(tx, tx->link.mtu);
    } else if (tx->link.mtu > before) {
        set_fragmenting(tx, false);
        tx->batch.segmenting = tx->can_segment;
    }
}

/* Without an address IPv4 would send to a group from 0.0.0.0, and receivers would drop that. */
static const char *update_link(struct tx_socket *tx, char buffer[LINK_TROUBLE_SIZE])
{
    link_update(&tx->link, tx->settings->interface, &tx->to);
    bool has_source = !address_is_unspecified(&tx->link.source);
    tx->had_source |= has_source;
    if (!tx->link.up || has_source || !tx->had_source)
        return link_trouble(&tx->link, tx->settings->interface, buffer, LINK_TROUBLE_SIZE);
    tx->link.up = false;
    snprintf(buffer, LINK_TROUBLE_SIZE, "%s has lost its address", tx->link.name);
    return buffer;
}

static void follow_link(struct tx_socket *tx, bool first)
{
    struct link before = tx->link;
    char buffer[LINK_TROUBLE_SIZE];
    const char *trouble = update_link(tx, buffer);
    if (!trouble)
        follow_mtu(tx, before.mtu);
    if (!first && tx->link.up == before.up && (!before.up || tx->link.index == before.index))
        return;

    tx->batch.segmenting = tx->can_segment;
    tx->last_logged = 0;
    tx->blocked_since = trouble ? min64(tx->blocked_since, clock_now()) : NEVER;
    snprintf(tx->trouble, sizeof tx->trouble, "%s", trouble ? trouble : "");
    if (trouble)
        log_line(SEVERITY_WARNING, "waiting to send to %s: %s", address_text(&tx->to).text,
                 trouble);
    else
        log_line(SEVERITY_INFO, "sending to %s (%s%s)", address_text(&tx->to).text, tx->link.name,
                 tx->settings->interface ? "" : ", by the routing table");
}

static void on_links_changed(void *context)
{
    struct tx_socket *tx = context;
    follow_link(tx, false);
    tx->host.ready(tx->host.context);
}

static bool open_socket(struct tx_socket *tx)
{
    int family = address_family(&tx->to);
    int ttl = (int)tx->settings->ttl;
    int fd = tx->fd = udp_open(family);
    if (fd < 0)
        return false;
    udp_prepare_to_read(fd, family);
    udp_grow_buffer(fd, FEEDBACK_BUFFER);
    udp_set_ip(fd, family, IP_MULTICAST_ALL, IPV6_MULTICAST_ALL, false);
    tx->can_segment = udp_set(fd, SOL_UDP, UDP_SEGMENT, 0);
    return udp_set_ip(fd, family, IP_RECVERR, IPV6_RECVERR, true) &&
           udp_set(fd, SOL_SOCKET, SO_BROADCAST, true) && set_fragmenting(tx, false) &&
           udp_set_ip(fd, family, IP_MULTICAST_LOOP, IPV6_MULTICAST_LOOP, true) &&
           udp_set_ip(fd, family, IP_MULTICAST_TTL, IPV6_MULTICAST_HOPS, ttl);
}

/* On every address, since the link's may change. The port is not shared, as only one of the sockets
 * would get each report. */
static bool bind_port(struct tx_socket *tx)
{
    struct address any = address_from_bytes(address_family(&tx->to), &in6addr_any);
    any.port = tx->settings->source_port;
    union endpoint endpoint;
    socklen_t size = address_to_endpoint(&any, &endpoint);
    if (!any.port || bind(tx->fd, &endpoint.any, size) == 0)
        return true;
    log_line(SEVERITY_ERROR, "cannot send from port %u: %s; %s", any.port, strerror(errno),
             errno == EACCES ? "so low a --source-port needs CAP_NET_BIND_SERVICE"
                             : "choose another --source-port");
    return false;
}

static bool make_events(struct tx_socket *tx, struct event_base *base)
{
    tx->reader = udp_reader_new(filter, tx);
    tx->readable = event_new(base, tx->fd, EV_READ | EV_PERSIST, on_readable, tx);
    tx->retry = event_new(base, tx->fd, EV_WRITE, on_retry, tx);
    tx->pause = evtimer_new(base, on_retry, tx);
    return tx->reader && tx->readable && tx->retry && tx->pause &&
           event_add(tx->readable, NULL) == 0;
}

struct tx_socket *tx_socket_new(struct event_base *base, const struct settings *settings,
                                const struct tx_socket_host *host)
{
    struct tx_socket *tx = calloc(1, sizeof *tx);
    if (tx) {
        tx->settings = settings;
        tx->host = *host;
        tx->blocked_since = NEVER;
        tx->to = address_of(&settings->addresses.items[0]);
    }
    if (!tx || !open_socket(tx) || !make_events(tx, base)) {
        log_line(SEVERITY_ERROR, "cannot open a socket to send from: %s", strerror(errno));
        tx_socket_free(tx);
        return NULL;
    }
    if (!bind_port(tx)) {
        tx_socket_free(tx);
        return NULL;
    }
    tx->watch = link_watch_new(base, on_links_changed, tx);
    follow_link(tx, true);
    return tx;
}

void tx_socket_free(struct tx_socket *tx)
{
    if (!tx)
        return;
    link_watch_free(tx->watch);
    event_free_if_any(tx->readable);
    event_free_if_any(tx->retry);
    event_free_if_any(tx->pause);
    if (tx->fd >= 0)
        close(tx->fd);
    free(tx->reader);
    free(tx);
}

const struct address *tx_socket_destination(const struct tx_socket *tx)
{
    return &tx->to;
}

const struct link *tx_socket_link(const struct tx_socket *tx)
{
    return &tx->link;
}

struct batch *tx_socket_batch(struct tx_socket *tx)
{
    return &tx->batch;
}
