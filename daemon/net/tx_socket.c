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
#define QUIET_FAILURE_TIME (SECOND / 4)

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

    uint64_t failing_since; /* or 0 */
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

static void log_icmp(struct tx_socket *tx, const struct sock_extended_err *error)
{
    if (!is_news(tx, (int)error->ee_errno))
        return;
    if (error->ee_errno == EMSGSIZE)
        log_line(SEVERITY_WARNING, "the path to %s takes only %u bytes a datagram; set --mtu %u",
                 address_text(&tx->to).text, error->ee_info, error->ee_info);
    else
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
                log_icmp(tx, error);
                tx->host.bounced(tx->host.context, (struct span){quote, (size_t)size},
                                 error->ee_errno == ECONNREFUSED ? CAUSE_PORT_CLOSED
                                                                 : CAUSE_UNREACHABLE);
                from_network = true;
            }
        }
    }
    return from_network;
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

static void back_off(struct tx_socket *tx, int error)
{
    uint64_t now = clock_now();
    if (!tx->failing_since)
        tx->failing_since = now;
    uint64_t failing = now - tx->failing_since;

    /* A queue with room for only part of a segmented message drops the rest, and says nothing. */
    if (error == ENOBUFS) {
        tx->batch.segmenting = false;
        tx->queue_full_at = now;
    } else if (failing >= QUIET_FAILURE_TIME && is_news(tx, error)) {
        log_line(SEVERITY_WARNING, "cannot send to %s (%s): %s; trying again",
                 address_text(&tx->to).text, tx->link.name, strerror(error));
    }
    clock_wake_at(tx->pause, now + clamp64(failing / 4, MIN_RETRY, MAX_RETRY));
}

static int send_batch(struct tx_socket *tx)
{
    if (tx->queue_full_at && clock_now() - tx->queue_full_at > FULL_QUEUE_MEMORY) {
        tx->batch.segmenting = tx->can_segment;
        tx->queue_full_at = 0;
    }
    bool steered = tx->settings->interface || address_is_multicast(&tx->to);
    struct udp_target target = {tx->to, tx->link.source, steered ? tx->link.index : 0};
    size_t sent_before = tx->batch.sent;
    int error = batch_send(&tx->batch, tx->fd, &target);
    if (!error || tx->batch.sent != sent_before)
        tx->failing_since = 0;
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
    if (error == EAGAIN || (error && take_errors(tx)))
        event_add(tx->retry, NULL);
    else if (error)
        back_off(tx, error);
    return !error;
}

bool tx_socket_is_drained(const struct tx_socket *tx)
{
    int queued = 0;
    return ioctl(tx->fd, SIOCOUTQ, &queued) != 0 || queued == 0;
}

void tx_socket_give_up(struct tx_socket *tx)
{
    take_errors(tx);
    if (tx->batch.count)
        tx->host.bounced(tx->host.context, batch_next(&tx->batch), CAUSE_SENDER_STOPPED);
}

static void follow_link(struct tx_socket *tx, bool first)
{
    struct link before = tx->link;
    const char *wanted = tx->settings->interface;
    link_update(&tx->link, wanted, &tx->to);
    if (!first && tx->link.up == before.up && (!before.up || tx->link.index == before.index))
        return;

    tx->batch.segmenting = tx->can_segment;
    tx->last_logged = 0;
    char buffer[LINK_TROUBLE_SIZE];
    const char *trouble = link_trouble(&tx->link, wanted, buffer, sizeof buffer);
    if (trouble)
        log_line(SEVERITY_WARNING, "waiting to send to %s: %s", address_text(&tx->to).text,
                 trouble);
    else
        log_line(SEVERITY_INFO, "sending to %s (%s%s)", address_text(&tx->to).text, tx->link.name,
                 wanted ? "" : ", by the routing table");
}

static void on_links_changed(void *context)
{
    struct tx_socket *tx = context;
    follow_link(tx, false);
    tx->host.ready(tx->host.context);
}

/* PROBE forbids fragments like DO, but a forged ICMP message cannot stop the sender with it. */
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
           udp_set_ip(fd, family, IP_MTU_DISCOVER, IPV6_MTU_DISCOVER, IP_PMTUDISC_PROBE) &&
           udp_set_ip(fd, family, IP_MULTICAST_LOOP, IPV6_MULTICAST_LOOP, true) &&
           udp_set_ip(fd, family, IP_MULTICAST_TTL, IPV6_MULTICAST_HOPS, ttl);
}

static bool make_events(struct tx_socket *tx, struct event_base *base)
{
    tx->reader = udp_reader_new(tx->host.take, tx->host.context);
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
        tx->to = address_of(&settings->addresses.items[0]);
    }
    if (!tx || !open_socket(tx) || !make_events(tx, base)) {
        log_line(SEVERITY_ERROR, "cannot open a socket to send from: %s", strerror(errno));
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

const struct link *tx_socket_link(const struct tx_socket *tx)
{
    return &tx->link;
}

struct batch *tx_socket_batch(struct tx_socket *tx)
{
    return &tx->batch;
}
