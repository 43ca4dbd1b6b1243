#include "daemon/http/client.h"

#include <stdlib.h>
#include <sys/queue.h>

#include "daemon/clock.h"
#include "daemon/http/request.h"
#include "daemon/log.h"
#include "proto/location.h"

/* After which a server that has refused several ranges is asked for them again. */
#define ONE_RANGE_MEMORY (600 * SECOND)

/* A request's own headers cost about so much. */
#define MIN_GAP (2 * KIB)

enum {
    /* As in browsers. A listen backlog of 5, which small servers have, holds just so many. */
    MAX_REQUESTS = 6,

    /* The most of a server's bandwidth that is spent to save a microsecond of waiting for it. */
    MAX_GAP_PER_MICROSECOND = 2,
};

/* The transfer's calls can come from inside libcurl's callbacks, where no handle may be added or
 * removed. So they only leave work for advance_all(). */
struct fetch {
    TAILQ_ENTRY(fetch) link;
    struct http *http;
    struct transfer *transfer; /* NULL once it has cancelled, or has been answered */
    char *path;
    char *url;
    uint64_t length;
    size_t symbol_size;
    uint64_t first_offset;

    bool was_refused; /* several ranges */
    bool was_served;
    size_t max_requests; /* at a time: one, until the server has shown what it does */

    size_t count;
    struct byte_range ranges[]; /* what is left of each */
};

/* A request under way, or room for one. */
struct slot {
    struct request *request;
    struct fetch *fetch;
    size_t first_range;
    size_t max_requests; /* of the fetch, when it began */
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
    struct slot slots[MAX_REQUESTS];
    bool paused;

    /* What has been learnt of the server. The others are moving averages over its requests. */
    uint64_t one_range_until;
    uint64_t waited;
    uint64_t receiving;
    uint64_t bytes;
};

static void advance_soon(struct http *http)
{
    event_active(http->advancing, EV_TIMEOUT, 0);
}

/* Joining ranges */

static void move_average(uint64_t *average, uint64_t sample)
{
    *average = *average ? (7 * *average + sample) / 8 : sample;
}

static void learn_pace(struct http *http, const struct request_outcome *outcome)
{
    move_average(&http->waited, outcome->waited);
    move_average(&http->receiving, outcome->receiving);
    move_average(&http->bytes, outcome->bytes);
}

/* Bytes that are not needed are worth taking if they come sooner than another answer would. */
static uint64_t gap_worth_joining(const struct http *http)
{
    uint64_t meanwhile = http->waited * http->bytes / max64(http->receiving, 1);
    return max64(min64(meanwhile, http->waited * MAX_GAP_PER_MICROSECOND), MIN_GAP);
}

/* Ending */

static void end_request(struct slot *slot)
{
    curl_multi_remove_handle(slot->fetch->http->multi, request_handle(slot->request));
    request_free(slot->request);
    *slot = (struct slot){0};
}

static void end_requests(struct fetch *fetch, const struct slot *spared)
{
    struct slot *slots = fetch->http->slots;
    for (size_t i = 0; i < MAX_REQUESTS; i++)
        if (slots[i].fetch == fetch && &slots[i] != spared)
            end_request(&slots[i]);
}

static void free_fetch(struct fetch *fetch)
{
    TAILQ_REMOVE(&fetch->http->fetches, fetch, link);
    end_requests(fetch, NULL);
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

static void note_served(struct fetch *fetch, const struct request_outcome *outcome)
{
    learn_pace(fetch->http, outcome);
    if (!fetch->was_served)
        fetch->max_requests = MAX_REQUESTS;
    fetch->was_served = true;
    if (fetch->was_refused)
        fetch->http->one_range_until = clock_now() + ONE_RANGE_MEMORY;
}

/* A whole timeout is too long to be passed over in silence. */
static void note_refused(struct fetch *fetch, CURLcode code)
{
    fetch->was_refused = true;
    if (code != CURLE_OPERATION_TIMEDOUT)
        return;
    fetch->http->one_range_until = clock_now() + ONE_RANGE_MEMORY;
    answer(fetch, FETCH_TRY_AGAIN, curl_easy_strerror(code));
}

static void conclude(struct slot *slot, CURLcode code)
{
    struct fetch *fetch = slot->fetch;
    struct request_outcome outcome = request_judge(slot->request, code);
    bool was_whole = request_gets_whole_file(slot->request);
    size_t max_requests = slot->max_requests;
    end_request(slot);
    advance_soon(fetch->http);

    if (outcome.result == REQUEST_SERVED && was_whole)
        answer(fetch, FETCH_DONE, NULL);
    else if (outcome.result == REQUEST_SERVED)
        note_served(fetch, &outcome);
    else if (outcome.result == REQUEST_TOO_MANY)
        note_refused(fetch, code);
    else if (max_requests > 1) /* the server may limit each client's connections */
        fetch->max_requests = min64(fetch->max_requests, max_requests / 2);
    else
        answer(fetch, outcome.result == REQUEST_HOPELESS ? FETCH_HOPELESS : FETCH_TRY_AGAIN,
               outcome.why);
}

/* Requesting */

static void deliver(void *owner, uint64_t offset, struct span symbols)
{
    const struct slot *slot = owner;
    struct fetch *fetch = slot->fetch;
    if (!fetch->transfer)
        return;
    transfer_fetched(fetch->transfer, offset, symbols);
    fetch->http->host.changed(fetch->http->host.context);
    if (request_gets_whole_file(slot->request))
        advance_soon(fetch->http);
}

static bool must_wait(void *owner)
{
    struct http *http = ((struct slot *)owner)->fetch->http;
    bool busy = http->host.is_busy(http->host.context);
    http->paused |= busy;
    return busy;
}

static bool needs_request(const struct fetch *fetch, size_t range)
{
    const struct slot *slots = fetch->http->slots;
    for (size_t i = 0; i < MAX_REQUESTS; i++)
        if (slots[i].fetch == fetch &&
            range - slots[i].first_range < request_range_count(slots[i].request))
            return false;
    return fetch->ranges[range].size > 0;
}

static bool begin_request(struct fetch *fetch, struct slot *slot, size_t first)
{
    struct http *http = fetch->http;
    size_t end = first;
    while (end < fetch->count && needs_request(fetch, end))
        end++;
    struct request *request = request_new(&(struct request_config){
        .url = fetch->url,
        .length = fetch->length,
        .symbol_size = fetch->symbol_size,
        .timeout = http->settings->timeout,
        .ranges = fetch->ranges + first,
        .count = end - first,
        .one_range = fetch->was_refused || clock_now() < http->one_range_until,
        .gap = gap_worth_joining(http),
        .first_offset = fetch->first_offset,
        .deliver = deliver,
        .must_wait = must_wait,
        .owner = slot,
    });
    if (!request || curl_multi_add_handle(http->multi, request_handle(request)) != CURLM_OK) {
        request_free(request);
        return false;
    }
    *slot = (struct slot){request, fetch, first, fetch->max_requests};
    return true;
}

static struct slot *free_slot(struct http *http)
{
    for (size_t i = 0; i < MAX_REQUESTS; i++)
        if (!http->slots[i].request)
            return &http->slots[i];
    return NULL;
}

static void advance(struct fetch *fetch)
{
    size_t requests = 0;
    for (const struct slot *slot = fetch->http->slots; slot < fetch->http->slots + MAX_REQUESTS;
         slot++) {
        if (slot->fetch == fetch && request_gets_whole_file(slot->request)) {
            end_requests(fetch, slot);
            return;
        }
        requests += slot->fetch == fetch;
    }
    for (size_t range = 0; range < fetch->count; range++) {
        if (!needs_request(fetch, range))
            continue;
        struct slot *slot = free_slot(fetch->http);
        if (!slot || requests++ >= fetch->max_requests)
            return;
        if (!begin_request(fetch, slot, range)) {
            answer(fetch, FETCH_TRY_AGAIN, "out of memory");
            return;
        }
    }
    if (requests == 0)
        answer(fetch, FETCH_DONE, NULL);
}

static void advance_all(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    struct http *http = context;
    for (struct slot *slot = http->slots; slot < http->slots + MAX_REQUESTS; slot++)
        if (slot->request && !request_resume(slot->request))
            conclude(slot, CURLE_WRITE_ERROR);

    for (struct fetch *fetch = TAILQ_FIRST(&http->fetches), *next; fetch; fetch = next) {
        next = TAILQ_NEXT(fetch, link);
        if (!fetch->transfer)
            free_fetch(fetch);
    }
    struct fetch *fetch;
    TAILQ_FOREACH (fetch, &http->fetches, link)
        if (fetch->transfer)
            advance(fetch);
}

/* The functions of struct origin */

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
    struct fetch *fetch = malloc(sizeof *fetch + count * sizeof *ranges);
    if (!fetch)
        return NULL;
    *fetch = (struct fetch){
        .http = http,
        .transfer = transfer,
        .path = strdup(entry->path),
        .url = url_of(http->settings->repair_url, entry->path),
        .length = entry->transfer_length,
        .symbol_size = entry->oti.partition.symbol_size,
        .first_offset = ranges[0].offset,
        .max_requests = 1,
        .count = count,
    };
    memcpy(fetch->ranges, ranges, count * sizeof *ranges);
    TAILQ_INSERT_TAIL(&http->fetches, fetch, link);
    if (!fetch->path || !fetch->url) {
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
            conclude((struct slot *)owner, message->data.result);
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
