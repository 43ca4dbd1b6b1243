#include "daemon/http/client.h"

#include <stdlib.h>
#include <sys/queue.h>

#include "daemon/clock.h"
#include "daemon/http/request.h"
#include "daemon/log.h"
#include "proto/location.h"

/* The transfer's calls can come from inside libcurl's callbacks, where no handle may be added or
 * removed. So they only leave work for advance_all(). */
struct fetch {
    TAILQ_ENTRY(fetch) link;
    struct http *http;
    struct transfer *transfer; /* NULL once it has cancelled */
    char *path;
    char *url;
    uint64_t length;
    struct wanted wanted;
    struct request request; /* without a handle between two */
};

struct http {
    const struct settings *settings;
    struct http_host host;
    struct event_base *base;
    bool has_libcurl;
    CURLM *multi;
    struct event *timer; /* libcurl's */
    struct event *advancing;
    TAILQ_HEAD(, fetch) fetches;
    bool one_range_at_a_time;
    bool paused;
};

static void advance_soon(struct http *http)
{
    event_active(http->advancing, EV_TIMEOUT, 0);
}

static void end_request(struct fetch *fetch)
{
    if (!fetch->request.easy)
        return;
    curl_multi_remove_handle(fetch->http->multi, fetch->request.easy);
    curl_easy_cleanup(fetch->request.easy);
    fetch->request.easy = NULL;
}

static void free_fetch(struct fetch *fetch)
{
    TAILQ_REMOVE(&fetch->http->fetches, fetch, link);
    end_request(fetch);
    wanted_free(&fetch->wanted);
    free(fetch->path);
    free(fetch->url);
    free(fetch);
}

static void answer(struct fetch *fetch, enum fetch_result result, const char *why)
{
    struct transfer *transfer = fetch->transfer;
    if (!transfer)
        return;
    if (result != FETCH_DONE)
        log_file(SEVERITY_WARNING, fetch->path, "cannot fetch from the repair URL%s: %s",
                 result == FETCH_TRY_AGAIN ? " for now" : "", why);
    fetch->transfer = NULL;
    transfer_fetch_ended(transfer, result);
    fetch->http->host.changed(fetch->http->host.context);
    advance_soon(fetch->http);
}

static void conclude(void *owner, CURLcode code)
{
    struct fetch *fetch = owner;
    enum request_result result = request_judge(&fetch->request, code);
    end_request(fetch);
    advance_soon(fetch->http);
    if (result == REQUEST_TOO_MANY)
        fetch->http->one_range_at_a_time = true;
    else if (result != REQUEST_SERVED)
        answer(fetch, result == REQUEST_HOPELESS ? FETCH_HOPELESS : FETCH_TRY_AGAIN,
               fetch->request.why);
}

static void deliver(void *context, uint64_t offset, struct span symbols)
{
    struct fetch *fetch = context;
    if (!fetch->transfer)
        return;
    transfer_fetched(fetch->transfer, offset, symbols);
    fetch->http->host.changed(fetch->http->host.context);
}

static bool must_wait(void *owner)
{
    struct http *http = ((struct fetch *)owner)->http;
    bool busy = http->host.is_busy(http->host.context);
    http->paused |= busy;
    return busy;
}

static bool begin_request(struct fetch *fetch)
{
    struct http *http = fetch->http;
    fetch->request = (struct request){
        .wanted = &fetch->wanted,
        .must_wait = must_wait,
        .owner = fetch,
        .body.length = fetch->length,
    };
    size_t ranges = http->one_range_at_a_time ? 1 : WANTED_RANGES_IN_A_REQUEST;
    return request_prepare(&fetch->request, fetch->url, ranges, http->settings->timeout) &&
           curl_multi_add_handle(http->multi, fetch->request.easy) == CURLM_OK;
}

static void advance(struct fetch *fetch)
{
    if (fetch->request.easy) {
        request_resume(&fetch->request);
        if (fetch->request.cut_off)
            conclude(fetch, CURLE_WRITE_ERROR);
    } else if (wanted_is_done(&fetch->wanted)) {
        answer(fetch, FETCH_DONE, NULL);
    } else if (!begin_request(fetch)) {
        answer(fetch, FETCH_TRY_AGAIN, "out of memory");
    }
}

static void advance_all(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct http *http = context;
    for (struct fetch *fetch = TAILQ_FIRST(&http->fetches), *next; fetch; fetch = next) {
        next = TAILQ_NEXT(fetch, link);
        if (fetch->transfer)
            advance(fetch);
        else
            free_fetch(fetch);
    }
}

/* A query in the base, such as a CDN's token, stays at the end. */
static char *url_of(const char *base, const char *path)
{
    char *escaped = location_escape(path);
    const char *query = base + strcspn(base, "?#");
    int length = (int)(query - base);
    char *url = NULL;
    if (escaped && asprintf(&url, "%.*s%s%s%s", length, base,
                            length && base[length - 1] == '/' ? "" : "/", escaped, query) < 0)
        url = NULL;
    free(escaped);
    return url;
}

static void *start_fetch(void *context, struct transfer *transfer, const struct entry *entry,
                         const struct byte_range *ranges, size_t count)
{
    struct http *http = context;
    struct fetch *fetch = malloc(sizeof *fetch);
    if (!fetch)
        return NULL;
    *fetch = (struct fetch){
        .http = http,
        .transfer = transfer,
        .path = strdup(entry->path),
        .url = url_of(http->settings->repair_url, entry->path),
        .length = entry->transfer_length,
        .wanted.symbol_size = max64(entry->oti.partition.symbol_size, 1),
        .wanted.deliver = deliver,
        .wanted.context = fetch,
    };
    TAILQ_INSERT_TAIL(&http->fetches, fetch, link);
    if (!fetch->path || !fetch->url || !wanted_init(&fetch->wanted, ranges, count)) {
        free_fetch(fetch);
        return NULL;
    }
    advance_soon(http);
    return fetch;
}

static void cancel_fetch(void *context, void *handle)
{
    struct fetch *fetch = handle;
    fetch->transfer = NULL;
    advance_soon(context);
}

struct origin http_origin(struct http *http)
{
    return (struct origin){http, start_fetch, cancel_fetch};
}

void http_resume(struct http *http)
{
    if (!http->paused || http->host.is_busy(http->host.context))
        return;
    http->paused = false;
    advance_soon(http);
}

/* libcurl's multi interface, driven by the event loop */

static void on_event(evutil_socket_t fd, short what, void *context)
{
    struct http *http = context;
    int action = (what & EV_READ ? CURL_CSELECT_IN : 0) | (what & EV_WRITE ? CURL_CSELECT_OUT : 0);
    int left;
    curl_multi_socket_action(http->multi, action ? fd : CURL_SOCKET_TIMEOUT, action, &left);

    for (const CURLMsg *message; (message = curl_multi_info_read(http->multi, &left));) {
        char *owner = NULL;
        curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &owner);
        if (message->msg == CURLMSG_DONE)
            conclude(owner, message->data.result);
    }
}

static int watch_socket(CURL *easy, curl_socket_t fd, int what, void *context, void *event)
{
    (void)easy;
    struct http *http = context;
    event_free_if_any(event);
    event = NULL;
    if (what != CURL_POLL_REMOVE) {
        short kinds = (what & CURL_POLL_IN ? EV_READ : 0) | (what & CURL_POLL_OUT ? EV_WRITE : 0);
        event = event_new(http->base, fd, kinds | EV_PERSIST, on_event, http);
    }
    curl_multi_assign(http->multi, fd, event);
    return event ? event_add(event, NULL) : 0;
}

static int set_timer(CURLM *handle, long milliseconds, void *context)
{
    (void)handle;
    struct http *http = context;
    clock_wake_at(http->timer,
                  milliseconds < 0 ? NEVER : clock_now() + (uint64_t)milliseconds * MILLISECOND);
    return 0;
}

static bool start_libcurl(struct http *http)
{
    http->has_libcurl = libcurl_load() && curl_global_init(CURL_GLOBAL_DEFAULT) == CURLE_OK;
    http->multi = http->has_libcurl ? curl_multi_init() : NULL;
    if (!http->multi)
        return false;
    curl_multi_setopt(http->multi, CURLMOPT_SOCKETFUNCTION, watch_socket);
    curl_multi_setopt(http->multi, CURLMOPT_SOCKETDATA, http);
    curl_multi_setopt(http->multi, CURLMOPT_TIMERFUNCTION, set_timer);
    curl_multi_setopt(http->multi, CURLMOPT_TIMERDATA, http);
    return true;
}

struct http *http_new(struct event_base *base, const struct settings *settings,
                      const struct http_host *host)
{
    struct http *http = malloc(sizeof *http);
    if (http) {
        *http = (struct http){.settings = settings, .host = *host, .base = base};
        TAILQ_INIT(&http->fetches);
        http->timer = evtimer_new(base, on_event, http);
        http->advancing = evtimer_new(base, advance_all, http);
        if (http->timer && http->advancing && start_libcurl(http))
            return http;
    }
    log_line(SEVERITY_ERROR, "cannot set up libcurl for the repair URL");
    http_free(http);
    return NULL;
}

void http_free(struct http *http)
{
    if (!http)
        return;
    for (struct fetch *fetch = TAILQ_FIRST(&http->fetches), *next; fetch; fetch = next) {
        next = TAILQ_NEXT(fetch, link);
        free_fetch(fetch);
    }
    if (http->has_libcurl) {
        curl_multi_cleanup(http->multi);
        curl_global_cleanup();
    }
    event_free_if_any(http->timer);
    event_free_if_any(http->advancing);
    free(http);
}
