/* A listener that is out of descriptors would be woken again at once, for ever. */
#ifndef DAEMON_STATUS_ACCEPT_H
#define DAEMON_STATUS_ACCEPT_H

#include <event2/listener.h>

/* Makes it rest for a second after an error. It must last as long as the loop runs. */
void accept_rest_on_errors(struct evconnlistener *listener);

#endif
