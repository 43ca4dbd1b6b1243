/* The status socket, INSTANCE.sock. Whoever may connect to it is sent the report, and no more. */
#ifndef DAEMON_STATUS_SERVER_H
#define DAEMON_STATUS_SERVER_H

#include <event2/event.h>

#include "daemon/status/view.h"

#define SERVER_SYSTEM_DIRECTORY "/run/freshet"
#define SERVER_SUFFIX ".sock"

enum {
    SERVER_PATH_SIZE = 108 /* that of sun_path */
};

struct server;

/* NULL if there is no place for the socket, which is no reason to stop. If a running instance has
 * the name, the view's is changed. */
struct server *server_new(struct event_base *base, struct view *view);
void server_free(struct server *server);

/* Where this process would put its socket. False if nowhere. */
bool server_directory(char directory[SERVER_PATH_SIZE]);

/* A descriptor whose reads wait a short while at most, or -1 with errno. */
int server_connect(const char *path);

#endif
