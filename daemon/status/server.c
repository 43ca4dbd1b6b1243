#include "daemon/status/server.h"

#include <errno.h>
#include <event2/bufferevent.h>
#include <event2/listener.h>
#include <jansson.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/runtime_directory.h"
#include "daemon/status/json_report.h"

enum {
    MAX_CLIENTS = 8,
    MAX_NAMESAKES = 100,
    CHECK_SECONDS = 10,
};

struct server {
    struct event_base *base;
    struct view *view;
    struct sockaddr_un name;
    struct stat file;                /* the socket's */
    struct evconnlistener *listener; /* or NULL */
    struct event *check;
    bool has_warned;

    /* A newcomer takes the place of the oldest. */
    struct bufferevent *clients[MAX_CLIENTS];
    size_t arrivals;
};

static void close_client(struct bufferevent *client, void *slot)
{
    if (client)
        bufferevent_free(client);
    *(struct bufferevent **)slot = NULL;
}

static void on_client_error(struct bufferevent *client, short what, void *slot)
{
    (void)what;
    close_client(client, slot);
}

static int write_to_client(const char *bytes, size_t size, void *client)
{
    return bufferevent_write(client, bytes, size);
}

static void on_client(struct evconnlistener *listener, evutil_socket_t fd, struct sockaddr *address,
                      int size, void *context)
{
    (void)address, (void)size;
    struct server *server = context;
    struct bufferevent **slot = &server->clients[server->arrivals++ % MAX_CLIENTS];
    close_client(*slot, slot);
    *slot = bufferevent_socket_new(evconnlistener_get_base(listener), fd, BEV_OPT_CLOSE_ON_FREE);
    if (!*slot) {
        close(fd);
        return;
    }
    bufferevent_setcb(*slot, NULL, close_client, on_client_error, slot);
    json_t *report = json_report_new(server->view);
    if (json_dump_callback(report, write_to_client, *slot, JSON_REPORT_STYLE) < 0)
        close_client(*slot, slot);
    json_decref(report);
}

/* A process that was killed leaves its socket behind. */
static void remove_if_stale(const struct sockaddr_un *name)
{
    struct stat status;
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd >= 0 && connect(fd, (const struct sockaddr *)name, sizeof *name) != 0 &&
        errno == ECONNREFUSED && lstat(name->sun_path, &status) == 0 && S_ISSOCK(status.st_mode))
        unlink(name->sun_path);
    io_close(&fd);
}

static bool bind_name(struct server *server, int fd, const char *directory)
{
    char *path = server->name.sun_path;
    if (snprintf(path, SERVER_PATH_SIZE, "%s/%s" SERVER_SUFFIX, directory,
                 server->view->instance) >= SERVER_PATH_SIZE) {
        errno = ENAMETOOLONG;
        return false;
    }
    remove_if_stale(&server->name);
    return bind(fd, (struct sockaddr *)&server->name, sizeof server->name) == 0;
}

/* Containers that share the directory may share a process ID too. */
static bool bind_free_name(struct server *server, int fd, const char *directory)
{
    struct view *view = server->view;
    size_t length = strlen(view->instance);
    char *suffix = view->instance + length;
    for (int tries = 1; !bind_name(server, fd, directory); tries++) {
        if (errno != EADDRINUSE || tries == MAX_NAMESAKES)
            return false;
        if (tries == 1)
            snprintf(suffix, sizeof view->instance - length, "-%d", getpid());
        else
            snprintf(suffix, sizeof view->instance - length, "-%d-%d", getpid(), tries);
    }
    if (suffix[0])
        log_line(SEVERITY_INFO, "an instance %.*s is running, so this one is %s", (int)length,
                 view->instance, view->instance);
    return true;
}

/* Out of descriptors, it would be woken again at once. It rests until the next check. */
static void on_accept_error(struct evconnlistener *listener, void *context)
{
    (void)context;
    log_line(SEVERITY_WARNING, "cannot accept a connection: %s", strerror(errno));
    evconnlistener_disable(listener);
}

/* The file takes the mode that the socket had before it was bound. */
static bool listen_in(struct server *server, const char *directory)
{
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd >= 0 && fchmod(fd, 0600) == 0 && bind_free_name(server, fd, directory) &&
        lstat(server->name.sun_path, &server->file) == 0)
        server->listener = evconnlistener_new(
            server->base, on_client, server, LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC, -1, fd);
    if (server->listener)
        evconnlistener_set_error_cb(server->listener, on_accept_error);
    else
        io_close(&fd);
    return server->listener != NULL;
}

static void start_listening(struct server *server)
{
    char path[PATH_MAX] = "";
    size_t name_size = strlen(server->view->instance) + sizeof "/" SERVER_SUFFIX;
    struct runtime_request request = {
        .use = RUNTIME_WITH_PROCESS,
        .create = true,
        .max_length = SERVER_PATH_SIZE - min64(name_size, SERVER_PATH_SIZE),
    };
    int directory = runtime_directory_open(request, path);

    /* Until it listens, a socket looks stale to a namesake that starts at the same time. */
    bool is_locked = directory >= 0 && io_lock_briefly(directory);
    bool listens = directory >= 0 && listen_in(server, path);
    if (!listens && !server->has_warned)
        log_line(SEVERITY_WARNING,
                 "freshet status will not reach this instance: no socket in %s: %s", path,
                 strerror(errno));
    server->has_warned = !listens;
    if (is_locked)
        flock(directory, LOCK_UN); /* a hook that is being started may hold a copy */
    io_close(&directory);
}

static bool is_in_place(const struct server *server)
{
    struct stat status;
    return server->listener && lstat(server->name.sun_path, &status) == 0 &&
           io_same_inode(&status, &server->file);
}

static void stop_listening(struct server *server)
{
    if (is_in_place(server))
        unlink(server->name.sun_path);
    if (server->listener)
        evconnlistener_free(server->listener);
    server->listener = NULL;
}

void server_check(struct server *server)
{
    if (!server)
        return;
    if (is_in_place(server)) {
        evconnlistener_enable(server->listener);
        return;
    }
    stop_listening(server);
    start_listening(server);
}

static void on_check(evutil_socket_t fd, short what, void *server)
{
    (void)fd, (void)what;
    server_check(server);
}

struct server *server_new(struct event_base *base, struct view *view)
{
    struct server *server = malloc(sizeof *server);
    struct event *check = server ? event_new(base, -1, EV_PERSIST, on_check, server) : NULL;
    if (!check) {
        log_out_of_memory();
        free(server);
        return NULL;
    }
    *server = (struct server){base, view, .name.sun_family = AF_UNIX, .check = check};
    event_add(check, &(struct timeval){CHECK_SECONDS, 0});
    start_listening(server);
    return server;
}

void server_free(struct server *server)
{
    if (!server)
        return;
    stop_listening(server);
    event_free(server->check);
    for (size_t i = 0; i < MAX_CLIENTS; i++)
        close_client(server->clients[i], &server->clients[i]);
    free(server);
}
