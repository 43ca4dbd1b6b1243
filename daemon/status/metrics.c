#include "daemon/status/metrics.h"

#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/http.h>
#include <event2/listener.h>
#include <inttypes.h>
#include <stdlib.h>

#include "daemon/log.h"
#include "daemon/net/address.h"

enum {
    MAX_CLIENTS = 16,
    MAX_REQUEST = 8192,
    TIMEOUT_SECONDS = 10,
};

struct metrics {
    const struct view *view;
    struct evhttp *http;

    /* evhttp has no limit on connections, so each newcomer ends that of a while ago. */
    struct bufferevent *clients[MAX_CLIENTS];
    size_t arrivals;
};

static void declare(struct evbuffer *out, const char *name, const char *suffix, const char *type,
                    const char *help)
{
    evbuffer_add_printf(out, "# HELP freshet_%s%s %s.\n# TYPE freshet_%s%s %s\n", name, suffix,
                        help, name, suffix, type);
}

static void gauge(struct evbuffer *out, const char *name, const char *help, double value)
{
    declare(out, name, "", "gauge", help);
    evbuffer_add_printf(out, "freshet_%s %.15g\n", name, value);
}

static void write_sender(struct evbuffer *out, const struct view *view)
{
    struct sender_progress progress;
    sender_progress(view->sender, &progress);
    gauge(out, "rate_bytes_per_second", "The rate that is set or found", (double)progress.rate / 8);
    gauge(out, "round", "The round of the carousel", (double)progress.round);

    struct view_peer_counts counts = view_peer_counts(view);
    gauge(out, "up_to_date_receivers", "Receivers that lack nothing", (double)counts.up_to_date);
    gauge(out, "worst_loss_ratio", "The greatest loss of a receiver that is not done",
          counts.worst_loss);
    declare(out, "receivers", "", "gauge", "Receivers in each state");
    for (enum peer_state state = 0; state <= PEER_SLOW; state++)
        evbuffer_add_printf(out, "freshet_receivers{state=\"%s\"} %" PRIu64 "\n",
                            view_peer_state(state), counts.by_state[state]);
}

static void write_receiver(struct evbuffer *out, const struct receiver *receiver)
{
    struct receiver_progress progress;
    receiver_progress(receiver, &progress);
    gauge(out, "sessions", "Sessions that are being heard", (double)progress.sessions);
    gauge(out, "open_files", "Files that are announced and unfinished",
          (double)progress.open_files);
}

static void write_metrics(struct evbuffer *out, const struct view *view)
{
    declare(out, "info", "", "gauge", "The program's version and role");
    evbuffer_add_printf(out, "freshet_info{version=\"" FRESHET_VERSION "\",role=\"%s\"} 1\n",
                        view_role(view));

    struct view_totals totals = view_totals(view);
    for (size_t i = 0; i < COUNTERS; i++) {
        if (!view_has_counter(view, i))
            continue;
        declare(out, counter_info[i].name, "_total", "counter", counter_info[i].help);
        evbuffer_add_printf(out, "freshet_%s_total %" PRIu64 "\n", counter_info[i].name,
                            totals.counters[i]);
    }
    gauge(out, "announced_bytes", "The size of all files", (double)totals.bytes);
    gauge(out, "done_bytes", "How much of that is sent or received", (double)totals.bytes_done);
    if (view->sender)
        write_sender(out, view);
    if (view->receiver)
        write_receiver(out, view->receiver);
}

static void on_scrape(struct evhttp_request *request, void *context)
{
    const struct metrics *metrics = context;
    struct evkeyvalq *headers = evhttp_request_get_output_headers(request);
    evhttp_add_header(headers, "Content-Type", "text/plain; version=0.0.4; charset=utf-8");
    evhttp_add_header(headers, "Connection", "close");
    write_metrics(evhttp_request_get_output_buffer(request), metrics->view);
    evhttp_send_reply(request, HTTP_OK, "OK", NULL);
}

/* If evhttp is done with the client, it has left no callback to trigger. */
static void close_client(struct bufferevent *client)
{
    if (!client)
        return;
    bufferevent_trigger_event(client, BEV_EVENT_READING | BEV_EVENT_TIMEOUT, 0);
    bufferevent_disable(client, EV_READ | EV_WRITE);
    bufferevent_decref(client);
}

static struct bufferevent *admit(struct event_base *base, void *context)
{
    struct metrics *metrics = context;
    struct bufferevent **slot = &metrics->clients[metrics->arrivals++ % MAX_CLIENTS];
    close_client(*slot);
    *slot = bufferevent_socket_new(base, -1, BEV_OPT_CLOSE_ON_FREE);
    if (*slot) {
        bufferevent_incref(*slot);
        bufferevent_setwatermark(*slot, EV_READ, 0, 2 * MAX_REQUEST);
    }
    return *slot;
}

static void on_rested(evutil_socket_t fd, short what, void *listener)
{
    (void)fd, (void)what;
    evconnlistener_enable(listener);
}

/* A listener that is out of descriptors would be woken again at once, for ever. */
static void on_accept_error(struct evconnlistener *listener, void *context)
{
    (void)context;
    log_line(SEVERITY_WARNING, "cannot accept a connection: %s", strerror(errno));
    if (event_base_once(evconnlistener_get_base(listener), -1, EV_TIMEOUT, on_rested, listener,
                        &(struct timeval){1, 0}) == 0)
        evconnlistener_disable(listener);
}

static bool serve(struct metrics *metrics, struct event_base *base, const struct address *address)
{
    metrics->http = evhttp_new(base);
    if (!metrics->http || evhttp_set_cb(metrics->http, "/metrics", on_scrape, metrics) < 0)
        return false;
    evhttp_set_allowed_methods(metrics->http, EVHTTP_REQ_GET);
    evhttp_set_max_headers_size(metrics->http, MAX_REQUEST);
    evhttp_set_max_body_size(metrics->http, 0);
    evhttp_set_timeout(metrics->http, TIMEOUT_SECONDS);
    evhttp_set_bevcb(metrics->http, admit, metrics);

    union endpoint name;
    socklen_t size = address_to_endpoint(address, &name);
    struct evconnlistener *listener = evconnlistener_new_bind(
        base, NULL, NULL, LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC | LEV_OPT_REUSEABLE, -1,
        &name.any, (int)size);
    if (!listener)
        return false;
    evconnlistener_set_error_cb(listener, on_accept_error);
    if (evhttp_bind_listener(metrics->http, listener))
        return true;
    evconnlistener_free(listener);
    return false;
}

struct metrics *metrics_new(struct event_base *base, const struct view *view)
{
    struct address address = address_of(&view->settings->metrics);
    struct metrics *metrics = calloc(1, sizeof *metrics);
    if (metrics) {
        metrics->view = view;
        if (serve(metrics, base, &address))
            return metrics;
    }
    log_line(SEVERITY_ERROR, "cannot serve metrics on %s: %s", address_text(&address).text,
             strerror(errno));
    metrics_free(metrics);
    return NULL;
}

void metrics_free(struct metrics *metrics)
{
    if (!metrics)
        return;
    if (metrics->http)
        evhttp_free(metrics->http);
    for (size_t i = 0; i < MAX_CLIENTS; i++)
        close_client(metrics->clients[i]);
    free(metrics);
}
