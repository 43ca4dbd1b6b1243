#include "daemon/status/server.h"

#include <errno.h>
#include <event2/bufferevent.h>
#include <event2/listener.h>
#include <jansson.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/status/accept.h"
#include "daemon/status/json_report.h"

enum {
    MAX_CLIENTS = 8,
    TIMEOUT_SECONDS = 2,
};

struct server {
    const struct view *view;
    struct sockaddr_un name;
    struct evconnlistener *listener;

    /* A newcomer takes the place of the oldest. */
    struct bufferevent *clients[MAX_CLIENTS];
    size_t arrivals;
};

bool server_directory(char directory[SERVER_PATH_SIZE])
{
    const char *service = getenv("RUNTIME_DIRECTORY");
    const char *user = getenv("XDG_RUNTIME_DIR");
    int length = SERVER_PATH_SIZE;
    if (service && service[0])
        length = snprintf(directory, SERVER_PATH_SIZE, "%.*s", (int)strcspn(service, ":"), service);
    else if (geteuid() == 0)
        length = snprintf(directory, SERVER_PATH_SIZE, SERVER_SYSTEM_DIRECTORY);
    else if (user && user[0])
        length = snprintf(directory, SERVER_PATH_SIZE, "%s/freshet", user);
    return length < SERVER_PATH_SIZE;
}

int server_connect(const char *path)
{
    struct sockaddr_un name = {.sun_family = AF_UNIX};
    struct timeval timeout = {TIMEOUT_SECONDS, 0};
    snprintf(name.sun_path, sizeof name.sun_path, "%s", path);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -1;
    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout);
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout);
    if (connect(fd, (struct sockaddr *)&name, sizeof name) != 0)
        io_close(&fd);
    return fd;
}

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
static void remove_if_stale(const char *path)
{
    struct stat status;
    int fd = server_connect(path);
    if (fd >= 0)
        close(fd);
    else if (errno == ECONNREFUSED && lstat(path, &status) == 0 && S_ISSOCK(status.st_mode))
        unlink(path);
}

static bool bind_name(struct server *server, int fd, const char *directory)
{
    char *path = server->name.sun_path;
    if (snprintf(path, SERVER_PATH_SIZE, "%s/%s" SERVER_SUFFIX, directory,
                 server->view->instance) >= SERVER_PATH_SIZE) {
        errno = ENAMETOOLONG;
        return false;
    }
    remove_if_stale(path);
    return bind(fd, (struct sockaddr *)&server->name, sizeof server->name) == 0;
}

static bool bind_free_name(struct server *server, int fd, const char *directory, struct view *view)
{
    if (bind_name(server, fd, directory))
        return true;
    if (errno != EADDRINUSE)
        return false;
    size_t length = strlen(view->instance);
    snprintf(view->instance + length, sizeof view->instance - length, "-%d", getpid());
    log_line(SEVERITY_INFO, "an instance %.*s is running, so this one is %s", (int)length,
             view->instance, view->instance);
    return bind_name(server, fd, directory);
}

/* Whatever the umask, services of other users must reach their own directories inside. */
static void make_directory(const char *directory)
{
    if (mkdir(directory, 0755) == 0)
        chmod(directory, 0755);
}

/* The file takes the mode that the socket had before it was bound. */
static bool start_listening(struct server *server, struct event_base *base, const char *directory,
                            struct view *view)
{
    make_directory(directory);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd >= 0 && fchmod(fd, 0600) == 0 && bind_free_name(server, fd, directory, view))
        server->listener = evconnlistener_new(
            base, on_client, server, LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC, -1, fd);
    if (server->listener) {
        accept_rest_on_errors(server->listener);
        return true;
    }
    log_line(view->settings->instance_given ? SEVERITY_WARNING : SEVERITY_DEBUG,
             "no status socket in %s: %s", directory, strerror(errno));
    io_close(&fd);
    return false;
}

struct server *server_new(struct event_base *base, struct view *view)
{
    char directory[SERVER_PATH_SIZE];
    struct server *server = server_directory(directory) ? malloc(sizeof *server) : NULL;
    if (!server)
        return NULL;
    *server = (struct server){.view = view, .name.sun_family = AF_UNIX};
    if (start_listening(server, base, directory, view))
        return server;
    free(server);
    return NULL;
}

void server_free(struct server *server)
{
    if (!server)
        return;
    unlink(server->name.sun_path);
    evconnlistener_free(server->listener);
    for (size_t i = 0; i < MAX_CLIENTS; i++)
        close_client(server->clients[i], &server->clients[i]);
    free(server);
}
