#include "daemon/net/listener.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/log.h"
#include "daemon/net/link_watch.h"
#include "daemon/net/tap.h"

/* With less, a receiver that is kept from the processor for a moment loses datagrams. */
#define AMPLE_BUFFER (4 * MIB)

struct listener {
    const struct settings *settings;
    struct listener_host host;
    struct tap_host tap_host;
    struct link_watch *watch;
    struct address source;
    bool any_source;
    size_t count;
    struct post posts[];
};

/* The kernel applies --source to groups alone, and --interface to IPv4 groups alone. */
static void filter(void *context, const struct datagram *datagram)
{
    struct listener *listener = context;
    if (!listener->any_source && !address_same_host(&datagram->from, &listener->source))
        return;
    if (listener->settings->interface && datagram->interface != listener->posts[0].link.index)
        return;
    listener->host.take(listener->host.context, datagram);
}

static bool needs_link(const struct listener *listener, const struct post *post)
{
    return listener->settings->interface || address_is_multicast(&post->address);
}

static void log_listening(const struct listener *listener, const struct post *post)
{
    struct phrase address = address_text(&post->address);
    if (post->trouble[0])
        log_line(SEVERITY_WARNING, "waiting to listen on %s: %s", address.text, post->trouble);
    else if (needs_link(listener, post))
        log_line(SEVERITY_INFO, "listening on %s (%s%s)", address.text, post->link.name,
                 listener->settings->interface ? "" : ", by the routing table");
    else
        log_line(SEVERITY_INFO, "listening on %s", address.text);
}

/* False on a failure that no change to the interfaces would mend. */
static bool open_tap(struct listener *listener, struct post *post)
{
    bool linked = needs_link(listener, post);
    if (linked && !post->link.index)
        return true;
    unsigned interface = linked ? post->link.index : link_holding(&post->address);
    post->tap = tap_new(&listener->tap_host, &post->address, interface, &listener->source);
    if (post->tap) {
        post->buffer_size = tap_buffer_size(post->tap);
        return true;
    }
    int error = errno;
    snprintf(post->trouble, sizeof post->trouble, "%s",
             error == EADDRNOTAVAIL ? "this host does not have that address" : strerror(error));
    return error == EADDRNOTAVAIL || error == ENODEV;
}

static bool tend(struct listener *listener, struct post *post, bool rejoin)
{
    const char *wanted = listener->settings->interface;
    unsigned index_before = post->link.index;
    post->trouble[0] = '\0';
    if (needs_link(listener, post)) {
        link_update(&post->link, wanted, &post->address);
        link_trouble(&post->link, wanted, post->trouble, sizeof post->trouble);
    }
    if (rejoin || post->link.index != index_before) {
        tap_free(post->tap);
        post->tap = NULL;
    }
    return post->tap || open_tap(listener, post);
}

static void on_links_changed(void *context)
{
    struct listener *listener = context;
    for (struct post *post = listener->posts; post < listener->posts + listener->count; post++) {
        struct post before = *post;
        tend(listener, post, link_watch_saw_removal(listener->watch, post->link.index));
        if (post->link.index != before.link.index || strcmp(post->trouble, before.trouble) != 0)
            log_listening(listener, post);
    }
}

static bool open_posts(struct listener *listener)
{
    size_t buffer_size = TAP_BUFFER;
    for (size_t i = 0; i < listener->count; i++) {
        struct post *post = &listener->posts[i];
        post->address = address_of(&listener->settings->addresses.items[i]);
        if (!tend(listener, post, false)) {
            log_line(SEVERITY_ERROR, "cannot listen on %s: %s", address_text(&post->address).text,
                     post->trouble);
            return false;
        }
        log_listening(listener, post);
        if (post->tap)
            buffer_size = post->buffer_size;
    }
    if (buffer_size < TAP_BUFFER)
        log_line(buffer_size < AMPLE_BUFFER ? SEVERITY_INFO : SEVERITY_DEBUG,
                 "the socket buffer is capped at %s; for high rates, run "
                 "sysctl net.core.rmem_max=%" PRIu64,
                 text_size(buffer_size).text, TAP_BUFFER);
    return true;
}

struct listener *listener_new(struct event_base *base, const struct settings *settings,
                              const struct listener_host *host)
{
    size_t count = settings->addresses.count;
    struct listener *listener = calloc(1, sizeof *listener + count * sizeof *listener->posts);
    struct inbox *inbox = listener ? inbox_new(filter, listener) : NULL;
    if (!inbox) {
        log_line(SEVERITY_ERROR, "out of memory");
        free(listener);
        return NULL;
    }
    listener->settings = settings;
    listener->host = *host;
    listener->tap_host = (struct tap_host){base, inbox, host->drained, host->context};
    listener->source = address_of(&settings->source);
    listener->any_source = address_is_unspecified(&listener->source);
    listener->count = count;
    listener->watch = link_watch_new(base, on_links_changed, listener);
    if (open_posts(listener))
        return listener;
    listener_free(listener);
    return NULL;
}

void listener_free(struct listener *listener)
{
    if (!listener)
        return;
    for (size_t i = 0; i < listener->count; i++)
        tap_free(listener->posts[i].tap);
    link_watch_free(listener->watch);
    free(listener->tap_host.inbox);
    free(listener);
}

const struct post *listener_post(const struct listener *listener, size_t index)
{
    return index < listener->count ? &listener->posts[index] : NULL;
}
