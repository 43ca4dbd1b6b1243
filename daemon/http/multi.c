#include "daemon/http/multi.h"

#include <stdlib.h>

#include "daemon/clock.h"

struct multi {
    struct event_base *base;
    void (*ended)(void *owner, CURLcode result);
    CURLM *handle;
    struct event *timer;
};

static void on_event(evutil_socket_t fd, short what, void *context)
{
    struct multi *multi = context;
    int action = (what & EV_READ ? CURL_CSELECT_IN : 0) | (what & EV_WRITE ? CURL_CSELECT_OUT : 0);
    int left;
    curl_multi_socket_action(multi->handle, action ? fd : CURL_SOCKET_TIMEOUT, action, &left);

    for (const CURLMsg *message; (message = curl_multi_info_read(multi->handle, &left));) {
        char *owner = NULL;
        curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &owner);
        if (message->msg == CURLMSG_DONE)
            multi->ended(owner, message->data.result);
    }
}

static int watch_socket(CURL *easy, curl_socket_t fd, int what, void *context, void *event)
{
    (void)easy;
    struct multi *multi = context;
    event_free_if_any(event);
    event = NULL;
    if (what != CURL_POLL_REMOVE) {
        short kinds = (what & CURL_POLL_IN ? EV_READ : 0) | (what & CURL_POLL_OUT ? EV_WRITE : 0);
        event = event_new(multi->base, fd, kinds | EV_PERSIST, on_event, multi);
    }
    curl_multi_assign(multi->handle, fd, event);
    return event ? event_add(event, NULL) : 0;
}

static int set_timer(CURLM *handle, long milliseconds, void *context)
{
    (void)handle;
    struct multi *multi = context;
    clock_wake_at(multi->timer,
                  milliseconds < 0 ? NEVER : clock_now() + (uint64_t)milliseconds * MILLISECOND);
    return 0;
}

struct multi *multi_new(struct event_base *base, void (*ended)(void *owner, CURLcode result))
{
    struct multi *multi = malloc(sizeof *multi);
    if (!multi || !libcurl_load() || curl_global_init(CURL_GLOBAL_DEFAULT) != CURLE_OK) {
        free(multi);
        return NULL;
    }
    *multi = (struct multi){base, ended, curl_multi_init(), evtimer_new(base, on_event, multi)};
    if (!multi->handle || !multi->timer) {
        multi_free(multi);
        return NULL;
    }
    curl_multi_setopt(multi->handle, CURLMOPT_SOCKETFUNCTION, watch_socket);
    curl_multi_setopt(multi->handle, CURLMOPT_SOCKETDATA, multi);
    curl_multi_setopt(multi->handle, CURLMOPT_TIMERFUNCTION, set_timer);
    curl_multi_setopt(multi->handle, CURLMOPT_TIMERDATA, multi);
    return multi;
}

void multi_free(struct multi *multi)
{
    if (!multi)
        return;
    curl_multi_cleanup(multi->handle);
    curl_global_cleanup();
    event_free_if_any(multi->timer);
    free(multi);
}

CURLM *multi_handle(const struct multi *multi)
{
    return multi->handle;
}
