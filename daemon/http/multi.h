/* libcurl's multi interface, driven by the event loop. */
#ifndef DAEMON_HTTP_MULTI_H
#define DAEMON_HTTP_MULTI_H

#include <event2/event.h>

#include "daemon/http/libcurl.h"

struct multi;

/* `ended` gets the CURLOPT_PRIVATE of a transfer, from outside libcurl's callbacks. */
struct multi *multi_new(struct event_base *base, void (*ended)(void *owner, CURLcode result));

/* All transfers must have been removed. */
void multi_free(struct multi *multi);

CURLM *multi_handle(const struct multi *multi);

#endif
