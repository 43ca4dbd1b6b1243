#include "daemon/status/accept.h"

#include <errno.h>
#include <string.h>

#include "daemon/log.h"

static void on_rested(evutil_socket_t fd, short what, void *listener)
{
    (void)fd, (void)what;
    evconnlistener_enable(listener);
}

static void on_error(struct evconnlistener *listener, void *context)
{
    (void)context;
    log_line(SEVERITY_WARNING, "cannot accept a connection: %s", strerror(errno));
    if (event_base_once(evconnlistener_get_base(listener), -1, EV_TIMEOUT, on_rested, listener,
                        &(struct timeval){1, 0}) == 0)
        evconnlistener_disable(listener);
}

void accept_rest_on_errors(struct evconnlistener *listener)
{
    evconnlistener_set_error_cb(listener, on_error);
}
