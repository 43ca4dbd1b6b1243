#include "daemon/net/outlet.h"

#include <errno.h>
#include <netinet/udp.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include <linux/errqueue.h>

#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/net/netlink.h"
#include "daemon/net/udp.h"

#define FEEDBACK_BUFFER (4 * MIB)

/* A failed send is tried again after a quarter of the time for which it has been failing. */
#define SHORTEST_RETRY (MILLISECOND / 4)
#define LONGEST_RETRY SECOND
#define PATIENCE (SECOND / 4)

#define FULL_QUEUE_MEMORY (10 * SECOND)

enum {
    ERRORS_IN_A_SHARE = 64
};

struct outlet {
    const struct settings *settings;
    struct outlet_host host;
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

static bool is_news(struct outlet *outlet, int error)
{
    bool news = error != outlet->last_logged;
    outlet->last_logged = error;
    return news;
}

static void log_icmp(struct outlet *outlet, const struct sock_extended_err *error)
{
    if (!is_news(outlet, (int)error->ee_errno))
        return;
    if (error->ee_errno == EMSGSIZE)
        log_line(SEVERITY_WARNING, "the path to %s takes only %u bytes a datagram; set --mtu %u",
                 address_text(&outlet->to).text, error->ee_info, error->ee_info);
    else
        log_line(SEVERITY_INFO, "%s is not listening (%s); sending all the same",
                 address_text(&outlet->to).text, strerror((int)error->ee_errno));
}

/* Returns whether the network had sent any. Each also fails one send that was not at fault. */
static bool take_errors(struct outlet *outlet)
{
    bool from_network = false;
    for (int i = 0; i < ERRORS_IN_A_SHARE; i++) {
        struct udp_control control[2];
        struct msghdr message = {.msg_control = control, .msg_controllen = sizeof control};
        if (recvmsg(outlet->fd, &message, MSG_ERRQUEUE) < 0)
            break;
        for (struct cmsghdr *at = CMSG_FIRSTHDR(&message); at; at = CMSG_NXTHDR(&message, at)) {
            const struct sock_extended_err *error = (const void *)CMSG_DATA(at);
            bool is_error = (at->cmsg_level == IPPROTO_IP && at->cmsg_type == IP_RECVERR) ||
                            (at->cmsg_level == IPPROTO_IPV6 && at->cmsg_type == IPV6_RECVERR);
            if (is_error && error->ee_origin != SO_EE_ORIGIN_LOCAL) {
                log_icmp(outlet, error);
                from_network = true;
            }
        }
    }
    return from_network;
}

static void on_readable(evutil_socket_t fd, short what, void *context)
{
    (void)what;
    struct outlet *outlet = context;
    if (udp_read(outlet->reader, fd).messages == 0)
        take_errors(outlet);
}

static void on_retry(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct outlet *outlet = context;
    outlet->host.ready(outlet->host.context);
}

static void back_off(struct outlet *outlet, int error)
{
    uint64_t now = clock_now();
    if (!outlet->failing_since)
        outlet->failing_since = now;
    uint64_t failing = now - outlet->failing_since;

    /* A queue with room for only part of a segmented message drops the rest, and says nothing. */
    if (error == ENOBUFS) {
        outlet->batch.segmenting = false;
        outlet->queue_full_at = now;
    } else if (failing >= PATIENCE && is_news(outlet, error)) {
        log_line(SEVERITY_WARNING, "cannot send to %s (%s): %s; trying again",
                 address_text(&outlet->to).text, outlet->link.name, strerror(error));
    }
    clock_wake_at(outlet->pause, now + clamp64(failing / 4, SHORTEST_RETRY, LONGEST_RETRY));
}

static int send_batch(struct outlet *outlet)
{
    if (outlet->queue_full_at && clock_now() - outlet->queue_full_at > FULL_QUEUE_MEMORY) {
        outlet->batch.segmenting = outlet->can_segment;
        outlet->queue_full_at = 0;
    }
    bool steered = outlet->settings->interface || address_is_multicast(&outlet->to);
    struct udp_target target = {outlet->to, outlet->link.source, steered ? outlet->link.index : 0};
    size_t sent_before = outlet->batch.sent;
    int error = batch_send(&outlet->batch, outlet->fd, &target);
    if (!error || outlet->batch.sent != sent_before)
        outlet->failing_since = 0;
    return error;
}

bool outlet_flush(struct outlet *outlet)
{
    if (!outlet->link.up)
        return outlet->batch.count == 0;

    int error;
    while ((error = send_batch(outlet)) == EPERM) {
        if (is_news(outlet, error))
            log_line(SEVERITY_WARNING, "this host's firewall drops datagrams to %s",
                     address_text(&outlet->to).text);
        batch_skip(&outlet->batch);
    }
    if (error == EAGAIN || (error && take_errors(outlet)))
        event_add(outlet->retry, NULL);
    else if (error)
        back_off(outlet, error);
    return !error;
}

static void follow_link(struct outlet *outlet, bool first)
{
    struct link before = outlet->link;
    const char *wanted = outlet->settings->interface;
    link_update(&outlet->link, wanted, &outlet->to);
    if (!first && outlet->link.up == before.up &&
        (!before.up || outlet->link.index == before.index))
        return;

    outlet->batch.segmenting = outlet->can_segment;
    outlet->last_logged = 0;
    char buffer[LINK_TROUBLE_SIZE];
    const char *trouble = link_trouble(&outlet->link, wanted, buffer, sizeof buffer);
    if (trouble)
        log_line(SEVERITY_WARNING, "waiting to send to %s: %s", address_text(&outlet->to).text,
                 trouble);
    else
        log_line(SEVERITY_INFO, "sending to %s (%s%s)", address_text(&outlet->to).text,
                 outlet->link.name, wanted ? "" : ", by the routing table");
}

static void on_links_changed(void *context)
{
    struct outlet *outlet = context;
    follow_link(outlet, false);
    outlet->host.ready(outlet->host.context);
}

/* PROBE forbids fragments like DO, but a forged ICMP message cannot stop the sender with it. */
static bool open_socket(struct outlet *outlet)
{
    int family = address_family(&outlet->to);
    int ttl = (int)outlet->settings->ttl;
    int fd = outlet->fd = udp_open(family);
    if (fd < 0)
        return false;
    udp_prepare_to_read(fd, family);
    udp_grow_buffer(fd, FEEDBACK_BUFFER);
    udp_set_ip(fd, family, IP_MULTICAST_ALL, IPV6_MULTICAST_ALL, false);
    outlet->can_segment = udp_set(fd, SOL_UDP, UDP_SEGMENT, 0);
    return udp_set_ip(fd, family, IP_RECVERR, IPV6_RECVERR, true) &&
           udp_set_ip(fd, family, IP_MTU_DISCOVER, IPV6_MTU_DISCOVER, IP_PMTUDISC_PROBE) &&
           udp_set_ip(fd, family, IP_MULTICAST_LOOP, IPV6_MULTICAST_LOOP, true) &&
           udp_set_ip(fd, family, IP_MULTICAST_TTL, IPV6_MULTICAST_HOPS, ttl);
}

static bool make_events(struct outlet *outlet, struct event_base *base)
{
    outlet->reader = udp_reader_new(outlet->host.take, outlet->host.context);
    outlet->readable = event_new(base, outlet->fd, EV_READ | EV_PERSIST, on_readable, outlet);
    outlet->retry = event_new(base, outlet->fd, EV_WRITE, on_retry, outlet);
    outlet->pause = evtimer_new(base, on_retry, outlet);
    return outlet->reader && outlet->readable && outlet->retry && outlet->pause &&
           event_add(outlet->readable, NULL) == 0;
}

struct outlet *outlet_new(struct event_base *base, const struct settings *settings,
                          const struct outlet_host *host)
{
    struct outlet *outlet = calloc(1, sizeof *outlet);
    if (outlet) {
        outlet->settings = settings;
        outlet->host = *host;
        outlet->to = address_of(&settings->addresses.items[0]);
    }
    if (!outlet || !open_socket(outlet) || !make_events(outlet, base)) {
        log_line(SEVERITY_ERROR, "cannot open a socket to send from: %s", strerror(errno));
        outlet_free(outlet);
        return NULL;
    }
    outlet->watch = link_watch_new(base, on_links_changed, outlet);
    follow_link(outlet, true);
    return outlet;
}

void outlet_free(struct outlet *outlet)
{
    if (!outlet)
        return;
    link_watch_free(outlet->watch);
    event_free_if_any(outlet->readable);
    event_free_if_any(outlet->retry);
    event_free_if_any(outlet->pause);
    if (outlet->fd >= 0)
        close(outlet->fd);
    free(outlet->reader);
    free(outlet);
}

const struct link *outlet_link(const struct outlet *outlet)
{
    return &outlet->link;
}

struct batch *outlet_batch(struct outlet *outlet)
{
    return &outlet->batch;
}
