#include "daemon/status/discovery.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "daemon/io.h"
#include "daemon/runtime_directory.h"
#include "daemon/status/server.h"
#include "proto/deque.h"

#define ANY_USER ((uid_t)-1)

enum {
    TIMEOUT_SECONDS = 2
};

struct discovery {
    const char *name;
    const struct discovery_visitor *visitor;
    struct deque seen; /* of struct seen_socket */
    bool shut_out;
};

struct seen_socket {
    struct stat status;
    pid_t pid; /* 0 if it is not known */
};

static void for_each_match(struct discovery *discovery, const char *pattern,
                           void (*visit)(struct discovery *discovery, const char *path))
{
    glob_t found;
    size_t count = glob(pattern, 0, NULL, &found) == 0 ? found.gl_pathc : 0;
    for (size_t i = 0; i < count; i++)
        visit(discovery, found.gl_pathv[i]);
    globfree(&found);
}

/* Sockets */

static bool has_suffix(const char *path)
{
    const char *suffix = strrchr(path, '.');
    return suffix && strcmp(suffix, SERVER_SUFFIX) == 0;
}

static bool is_wanted(const struct discovery *discovery, const char *path)
{
    const char *file = basename(path);
    size_t length = strlen(file) - strlen(SERVER_SUFFIX);
    return !discovery->name ||
           (strlen(discovery->name) == length && memcmp(discovery->name, file, length) == 0);
}

static int connect_to(const char *path)
{
    struct sockaddr_un name = {.sun_family = AF_UNIX};
    struct timeval timeout = {TIMEOUT_SECONDS, 0};
    snprintf(name.sun_path, sizeof name.sun_path, "%.*s", (int)sizeof name.sun_path - 1, path);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -1;
    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout);
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout);
    if (connect(fd, (struct sockaddr *)&name, sizeof name) != 0)
        io_close(&fd);
    return fd;
}

/* By way of the descriptor, so that it is the very socket that was checked, however long its path.
 * Without /proc the path has to do. */
static int connect_to_file(int file, const char *path)
{
    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    int fd = connect_to(link);
    return fd < 0 && errno == ENOENT ? connect_to(path) : fd;
}

static bool has_seen(const struct discovery *discovery, const struct stat *status, pid_t pid)
{
    const struct seen_socket *seen;
    for (size_t i = 0; (seen = deque_at(&discovery->seen, i)); i++)
        if (status ? io_same_inode(&seen->status, status) : seen->pid == pid)
            return true;
    return false;
}

static void visit_socket(struct discovery *discovery, int file, const char *path,
                         const struct stat *status)
{
    int fd = connect_to_file(file, path);
    discovery->shut_out |= fd < 0 && errno == EACCES;
    if (fd < 0 && (errno == ECONNREFUSED || errno == ENOENT || errno == EACCES))
        return;

    struct ucred peer = {0};
    getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer});
    struct seen_socket *seen = malloc(sizeof *seen);
    if (seen)
        *seen = (struct seen_socket){*status, peer.pid};
    if (seen && !deque_push(&discovery->seen, seen))
        free(seen);
    discovery->visitor->found(discovery->visitor->context, fd, path, status->st_uid);
}

/* Returns whether there is a socket of that user's, even if it is not the one that is wanted. */
static bool try_socket(struct discovery *discovery, const char *path, uid_t user)
{
    struct stat status;
    int file = has_suffix(path) ? open(path, O_PATH | O_NOFOLLOW | O_CLOEXEC) : -1;
    bool is_there = file >= 0 && fstat(file, &status) == 0 && S_ISSOCK(status.st_mode) &&
                    (user == ANY_USER || status.st_uid == user);
    if (is_there && is_wanted(discovery, path) && !has_seen(discovery, &status, 0))
        visit_socket(discovery, file, path, &status);
    io_close(&file);
    return is_there;
}

/* Directories */

static void search(struct discovery *discovery, const char *directory, uid_t user)
{
    struct dirent **entries;
    int count = scandir(directory, &entries, NULL, alphasort);
    discovery->shut_out |= count < 0 && errno == EACCES;
    for (int i = 0; i < count; i++) {
        char path[PATH_MAX];
        if (snprintf(path, sizeof path, "%s/%s", directory, entries[i]->d_name) < PATH_MAX)
            try_socket(discovery, path, user);
        free(entries[i]);
    }
    if (count >= 0)
        free(entries);
}

static bool is_private(const char *directory, uid_t user)
{
    int fd = runtime_directory_open_private(directory, user);
    bool is_open = fd >= 0;
    io_close(&fd);
    return is_open;
}

static bool may_ask(uid_t user)
{
    return geteuid() == 0 || geteuid() == user;
}

/* The first number in the path is that of the user whose directory it claims to be. */
static void search_user_directory(struct discovery *discovery, const char *directory)
{
    uid_t user = (uid_t)strtoul(directory + strcspn(directory, "0123456789"), NULL, 10);
    if (may_ask(user) && is_private(directory, user))
        search(discovery, directory, user);
}

/* Only root can have made it, and has chosen its owner. */
static void search_unit_directory(struct discovery *discovery, const char *directory)
{
    struct stat status;
    if (lstat(directory, &status) == 0 && S_ISDIR(status.st_mode))
        search(discovery, directory, status.st_mode & S_IWOTH ? status.st_uid : ANY_USER);
}

static void search_directories(struct discovery *discovery)
{
    char own[PATH_MAX];
    int fd = runtime_directory_open((struct runtime_request){.use = RUNTIME_WITH_PROCESS}, own);
    if (fd >= 0)
        search(discovery, own, geteuid());
    io_close(&fd);

    if (is_private(RUNTIME_SYSTEM_DIRECTORY, 0)) {
        search(discovery, RUNTIME_SYSTEM_DIRECTORY, ANY_USER);
        for_each_match(discovery, RUNTIME_SYSTEM_DIRECTORY "/*", search_unit_directory);
    }
    for_each_match(discovery, "/run/user/[0-9]*/freshet", search_user_directory);
    for_each_match(discovery, RUNTIME_SPARE_PREFIX "[0-9]*", search_user_directory);
}

/* Processes (proc(5)) */

static FILE *open_in(const char *process, const char *file)
{
    char path[64];
    snprintf(path, sizeof path, "%s/%s", process, file);
    return fopen(path, "re");
}

static bool is_instance(const char *process)
{
    char words[PATH_MAX + 16] = "";
    FILE *file = open_in(process, "cmdline");
    if (!file)
        return false;
    size_t size = fread(words, 1, sizeof words - 2, file);
    fclose(file);
    const char *command = words + strlen(words) + 1;
    return size > 0 && strncmp(basename(words), "freshet", strlen("freshet")) == 0 &&
           (strcmp(command, "send") == 0 || strcmp(command, "receive") == 0);
}

static bool holds_socket(const glob_t *descriptors, const char *inode)
{
    char wanted[48];
    snprintf(wanted, sizeof wanted, "socket:[%s]", inode);
    for (size_t i = 0; i < descriptors->gl_pathc; i++) {
        char target[sizeof wanted] = "";
        if (readlink(descriptors->gl_pathv[i], target, sizeof target - 1) > 0 &&
            strcmp(target, wanted) == 0)
            return true;
    }
    return false;
}

/* A row of net/unix ends with the socket's inode and its path, as the process has given that. */
static bool try_row(struct discovery *discovery, const char *process, uid_t user,
                    const glob_t *descriptors, const char *row)
{
    char inode[24];
    char name[SERVER_PATH_SIZE + 1];
    if (sscanf(row, "%*s %*s %*s %*s %*s %*s %23s %108[^\n]", inode, name) != 2 ||
        !has_suffix(name) || !holds_socket(descriptors, inode))
        return false;
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s%s", process, name[0] == '/' ? "root" : "cwd/", name);
    return try_socket(discovery, path, user);
}

static bool search_process(struct discovery *discovery, const char *process, uid_t user)
{
    char pattern[64];
    snprintf(pattern, sizeof pattern, "%s/fd/*", process);
    glob_t descriptors;
    FILE *table =
        glob(pattern, GLOB_NOSORT, NULL, &descriptors) == 0 ? open_in(process, "net/unix") : NULL;
    bool found = false;
    for (char row[512]; table && !found && fgets(row, sizeof row, table);)
        found = try_row(discovery, process, user, &descriptors, row);
    if (table)
        fclose(table);
    globfree(&descriptors);
    return found;
}

static void visit_process(struct discovery *discovery, const char *process)
{
    pid_t pid = (pid_t)strtol(basename(process), NULL, 10);
    struct stat status;
    if (has_seen(discovery, NULL, pid) || !is_instance(process) || stat(process, &status) != 0)
        return;
    if (!may_ask(status.st_uid))
        discovery->shut_out = true;
    else if (!search_process(discovery, process, status.st_uid))
        discovery->visitor->unreachable(discovery->visitor->context, pid);
}

bool discovery_run(const char *name, const struct discovery_visitor *visitor)
{
    struct discovery discovery = {.name = name, .visitor = visitor};
    search_directories(&discovery);
    for_each_match(&discovery, "/proc/[0-9]*", visit_process);
    deque_clear(&discovery.seen, free);
    return discovery.shut_out;
}
