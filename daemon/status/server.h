/* The status socket, INSTANCE.sock. Whoever may connect to it is sent the report, and no more. */
#ifndef DAEMON_STATUS_SERVER_H
#define DAEMON_STATUS_SERVER_H

#include <event2/event.h>

#include "daemon/status/view.h"

#define SERVER_SUFFIX ".sock"

enum {
    SERVER_PATH_SIZE = 108 /* that of sun_path */
};

struct server;

/* Without a place for the socket it logs why, and goes on. If a running instance has
 * the name, the view's is changed. */
struct server *server_new(struct event_base *base, struct view *view);
void server_free(struct server *server);

/* Makes the socket anew if it has gone, as it does with $XDG_RUNTIME_DIR when its user logs out.
 * The server also does this by itself now and then. */
void server_check(struct server *server);

#endif
