/* The origin behind --repair-url: any web server that holds the same tree. */
#ifndef DAEMON_HTTP_CLIENT_H
#define DAEMON_HTTP_CLIENT_H

#include <event2/event.h>

#include "conf/settings.h"
#include "proto/receive/storage.h"

struct http_host {
    void *context;
    bool (*is_busy)(void *context); /* downloads pause until the next http_resume() */
    void (*changed)(void *context); /* transfers have been answered */
};

struct http;

/* Logs why it returns NULL. The settings must outlive the client. */
struct http *http_new(struct event_base *base, const struct settings *settings,
                      const struct http_host *host);
void http_free(struct http *http);

/* The fetches share a few connections, the oldest first. The receiver bounds their number. */
struct origin http_origin(struct http *http);

/* The host may have room again. It is cheap. */
void http_resume(struct http *http);

#endif
