/* Preloaded into the program under test. It fails one file or socket call, and keeps a trace of
 * every call and of what that did to the files, from which disk.py knows what is durable.
 *
 *   FAULT_TRACE   the file to append to; all processes of a run share it, which orders their calls
 *   FAULT         "THREAD FUNCTION N HOW": that thread's N-th call of that function meets
 *                   EIO      once
 *                   ENOSPC   as does every later call that needs space; a write still does half
 *                   kill     SIGKILL, before the call
 *   FAULT_FUSE    if set, every file system claims to be FUSE
 */
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/magic.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/uio.h>
#include <unistd.h>

enum {
    NO_FD = -1
};

enum effect {
    LOOKS,   /* leaves the files as they are */
    CHANGES, /* needs no space */
    GROWS,   /* may meet ENOSPC */
    WRITES,  /* may also be cut short */
};

/* `size` bytes follow it in the trace. disk.py says what each verb means. */
struct record {
    char verb[8];
    uint64_t inode;
    uint64_t number;
    uint64_t size;
};

struct call {
    bool is_counted;
    bool holds_lock;
    bool is_short;
    int error;
    int cancel_state;
};

static int trace = -1;

static struct {
    char thread[16];
    char function[32];
    char how[8];
    long countdown;
    bool disk_is_full;
} fault;

/* Held from a change to its record, so that neither another change nor the kill comes between. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

/* This library's own calls, and a signal handler's, pass straight through. */
static _Thread_local bool is_inside;

/* The trace */

static void note(const char *verb, uint64_t inode, uint64_t number, const void *bytes, size_t size)
{
    struct record record = {.inode = inode, .number = number, .size = size};
    memcpy(record.verb, verb, strlen(verb));
    struct iovec pieces[] = {{&record, sizeof record}, {(void *)bytes, size}};
    if (writev(trace, pieces, 2) != (ssize_t)(sizeof record + size))
        abort();
}

/* All zeros if there is nothing. */
static struct stat status_at(int directory, const char *path)
{
    struct stat status;
    if (fstatat(directory, path, &status, AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW) != 0)
        return (struct stat){0};
    return status;
}

static uint64_t inode_of(struct stat status)
{
    return (uint64_t)status.st_dev << 32 | status.st_ino;
}

static void note_fd(const char *verb, int fd)
{
    struct stat status = status_at(fd, "");
    note(verb, inode_of(status), status.st_size, "", 0);
}

/* What the name stands for now. */
static void note_name(const char *verb, int directory, const char *path)
{
    const char *slash = strrchr(path, '/');
    const char *leaf = slash ? slash + 1 : path;
    char parent[PATH_MAX];
    snprintf(parent, sizeof parent, "%.*s.", (int)(leaf - path), path);

    struct stat status = status_at(directory, path);
    char target[PATH_MAX] = "";
    if (S_ISLNK(status.st_mode) && readlinkat(directory, path, target, sizeof target - 1) < 0)
        abort();
    char text[2 * PATH_MAX];
    int size = snprintf(text, sizeof text, "%u/%s/%s", status.st_mode, leaf, target);
    note(verb, inode_of(status_at(directory, parent)), inode_of(status), text, size);
}

static void note_open(int fd, int directory, const char *path, int flags, bool is_new)
{
    if (is_new)
        note_name("name", directory, path);
    if (flags & O_TRUNC)
        note_fd("size", fd);
}

static void note_rename(int from, const char *old, int to, const char *new)
{
    note_name("leave", from, old);
    note_name("name", to, new);
}

/* The bytes are read back, since sendfile() and its like have no buffer. `at` is negative for
 * the descriptor's own position. */
static void note_write(int fd, off64_t at, size_t size)
{
    struct stat status = status_at(fd, "");
    if (!S_ISREG(status.st_mode) || size == 0)
        return;
    if (at < 0)
        at = lseek(fd, 0, SEEK_CUR) - (off64_t)size;
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    int reader = open(path, O_RDONLY | O_CLOEXEC);
    void *bytes = malloc(size);
    if (!bytes || pread(reader, bytes, size, at) != (ssize_t)size)
        abort();
    note("write", inode_of(status), at, bytes, size);
    free(bytes);
    close(reader);
}

__attribute__((constructor)) static void start(void)
{
    const char *path = getenv("FAULT_TRACE");
    const char *wanted = getenv("FAULT");
    char count[16];
    if (wanted &&
        sscanf(wanted, "%15s %31s %15s %7s", fault.thread, fault.function, count, fault.how) == 4)
        fault.countdown = strtol(count, NULL, 10);
    if (path)
        trace = open(path, O_WRONLY | O_APPEND | O_CLOEXEC);
}

__attribute__((destructor)) static void finish(void)
{
    is_inside = true;
    if (trace >= 0)
        note("exit", 0, getpid(), "", 0);
}

/* The fault */

static void strike(struct call *call, enum effect effect, void *caller)
{
    Dl_info object = {.dli_fname = ""};
    dladdr(caller, &object);
    note("fault", 0, (char *)caller - (char *)object.dli_fbase, object.dli_fname,
         strlen(object.dli_fname));
    if (strcmp(fault.how, "kill") == 0) {
        kill(getpid(), SIGKILL);
    } else if (strcmp(fault.how, "EIO") == 0) {
        call->error = EIO;
    } else {
        fault.disk_is_full = true;
        call->is_short = effect == WRITES;
    }
}

static void unlock(struct call *call)
{
    pthread_mutex_unlock(&lock);
    pthread_setcancelstate(call->cancel_state, NULL);
    call->holds_lock = false;
}

/* Left out are the log, and the pipes and eventfds by which threads wake each other. */
static struct call begin(const char *function, int fd, enum effect effect, void *caller)
{
    if (is_inside || trace < 0 || fd == STDERR_FILENO)
        return (struct call){0};
    int error = errno;
    is_inside = true;
    mode_t mode = fd < 0 ? S_IFREG : status_at(fd, "").st_mode;
    bool is_on_disk = S_ISREG(mode) || S_ISDIR(mode);
    struct call call = {.is_counted = is_on_disk || S_ISSOCK(mode) || fd == STDIN_FILENO};
    if (!call.is_counted) {
        is_inside = false;
        errno = error;
        return call;
    }
    if (!is_on_disk)
        effect = LOOKS;

    char thread[16] = "";
    char text[64];
    prctl(PR_GET_NAME, thread);
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &call.cancel_state);
    pthread_mutex_lock(&lock);
    call.holds_lock = true;
    int size = snprintf(text, sizeof text, "%s %s", thread, function);
    note("call", effect >= GROWS, getpid(), text, size);
    if (strcmp(thread, fault.thread) == 0 && strcmp(function, fault.function) == 0 &&
        --fault.countdown == 0)
        strike(&call, effect, caller);
    if (fault.disk_is_full && effect >= GROWS && !call.is_short)
        call.error = ENOSPC;
    if (effect == LOOKS) /* it may block */
        unlock(&call);
    errno = error;
    return call;
}

static void end(struct call *call, int error)
{
    if (call->holds_lock)
        unlock(call);
    if (call->is_counted)
        is_inside = false;
    errno = call->error ? call->error : error;
}

static size_t allowed(const struct call *call, size_t size)
{
    return call->is_short ? (size + 1) / 2 : size;
}

static void disguise(struct statfs64 *system)
{
    if (getenv("FAULT_FUSE"))
        system->f_type = FUSE_SUPER_MAGIC;
}

/* The calls */

/* NOLINTBEGIN(bugprone-macro-parentheses): types and lists of parameters can have none */

/* The label gives it libc's name, whatever libc's headers redirect that to. */
#define REPLACE(type, name, parameters)             \
    type replaced_##name parameters __asm__(#name); \
    type replaced_##name parameters

#define BEGIN(name, fd, effect)                                        \
    static __typeof__(replaced_##name) *_Atomic real;                  \
    if (!real)                                                         \
        real = (__typeof__(replaced_##name) *)dlsym(RTLD_NEXT, #name); \
    struct call call = begin(#name, fd, effect, __builtin_return_address(0))

/* `noting` runs after a success. */
#define FINISH(type, failure, arguments, noting)           \
    type result = call.error ? (failure) : real arguments; \
    int error = errno;                                     \
    if (call.is_counted && result != (failure))            \
        noting;                                            \
    end(&call, error);                                     \
    return result

#define WRAP(type, failure, name, parameters, arguments, fd, effect, noting) \
    REPLACE(type, name, parameters)                                          \
    {                                                                        \
        BEGIN(name, fd, effect);                                             \
        FINISH(type, failure, arguments, noting);                            \
    }

#define LOOK(type, name, parameters, arguments, fd) \
    WRAP(type, -1, name, parameters, arguments, fd, LOOKS, (void)0)

#define FIND(type, name, parameters, arguments) \
    WRAP(type, NULL, name, parameters, arguments, NO_FD, LOOKS, (void)0)

#define NAME(name, parameters, arguments, effect, noting) \
    WRAP(int, -1, name, parameters, arguments, NO_FD, effect, noting)

/* The trace holds no attributes. */
#define SET(name, parameters, arguments, fd) \
    WRAP(int, -1, name, parameters, arguments, fd, CHANGES, (void)0)

#define WRITE(name, parameters, arguments, at) \
    WRAP(ssize_t, -1, name, parameters, arguments, fd, WRITES, note_write(fd, at, result))

#define OPEN(name, parameters, arguments, directory)                                               \
    REPLACE(int, name, parameters)                                                                 \
    {                                                                                              \
        bool makes = (flags & (O_CREAT | O_TRUNC)) || (flags & O_TMPFILE) == O_TMPFILE;            \
        BEGIN(name, NO_FD, makes ? GROWS : LOOKS);                                                 \
        bool is_new = call.is_counted && (flags & O_CREAT) && !status_at(directory, path).st_mode; \
        FINISH(int, -1, arguments, note_open(result, directory, path, flags, is_new));             \
    }

#define SYNC(name, kept, lost)                    \
    REPLACE(int, name, (int fd))                  \
    {                                             \
        BEGIN(name, fd, GROWS);                   \
        if (call.error)                           \
            note_fd(lost, fd);                    \
        FINISH(int, -1, (fd), note_fd(kept, fd)); \
    }

/* NOLINTEND(bugprone-macro-parentheses) */

typedef const char *text;

/* Linux passes a variable argument as it does a fixed one. */
OPEN(open64, (text path, int flags, mode_t mode), (path, flags, mode), AT_FDCWD)
OPEN(openat64, (int at, text path, int flags, mode_t mode), (at, path, flags, mode), at)
LOOK(int, fcntl64, (int fd, int command, void *value), (fd, command, value), fd)
LOOK(int, ioctl, (int fd, unsigned long command, void *value), (fd, command, value), fd)

LOOK(ssize_t, read, (int fd, void *to, size_t size), (fd, to, size), fd)
LOOK(ssize_t, pread64, (int fd, void *to, size_t size, off64_t at), (fd, to, size, at), fd)
LOOK(off64_t, lseek64, (int fd, off64_t to, int whence), (fd, to, whence), fd)
LOOK(int, flock, (int fd, int operation), (fd, operation), fd)
LOOK(int, fstat64, (int fd, void *to), (fd, to), fd)
WRAP(int, -1, fstatfs64, (int fd, struct statfs64 *to), (fd, to), fd, LOOKS, disguise(to))
LOOK(int, fstatvfs64, (int fd, void *to), (fd, to), fd)
LOOK(int, stat64, (text path, void *to), (path, to), NO_FD)
LOOK(int, lstat64, (text path, void *to), (path, to), NO_FD)
WRAP(int, -1, statfs64, (text path, struct statfs64 *to), (path, to), NO_FD, LOOKS, disguise(to))
LOOK(int, statvfs64, (text path, void *to), (path, to), NO_FD)
LOOK(int, fstatat64, (int at, text path, void *to, int flags), (at, path, to, flags), NO_FD)
LOOK(int, statx, (int at, text path, int flags, unsigned mask, void *to),
     (at, path, flags, mask, to), NO_FD)
LOOK(int, access, (text path, int mode), (path, mode), NO_FD)
LOOK(int, faccessat, (int at, text path, int mode, int flags), (at, path, mode, flags), NO_FD)
LOOK(ssize_t, readlink, (text path, char *to, size_t size), (path, to, size), NO_FD)
LOOK(ssize_t, readlinkat, (int at, text path, char *to, size_t size), (at, path, to, size), NO_FD)
LOOK(int, scandir64, (text path, void *to, void *filter, void *order), (path, to, filter, order),
     NO_FD)
FIND(char *, realpath, (text path, char *to), (path, to))
FIND(DIR *, opendir, (text path), (path))
FIND(DIR *, fdopendir, (int fd), (fd))
FIND(void *, readdir64, (DIR * directory), (directory))
FIND(FILE *, fopen64, (text path, text mode), (path, mode))

LOOK(int, socket, (int family, int type, int protocol), (family, type, protocol), NO_FD)
LOOK(int, getifaddrs, (void *to), (to), NO_FD)
LOOK(int, bind, (int fd, const void *address, socklen_t size), (fd, address, size), fd)
LOOK(int, connect, (int fd, const void *address, socklen_t size), (fd, address, size), fd)
LOOK(int, listen, (int fd, int backlog), (fd, backlog), fd)
LOOK(int, getsockopt, (int fd, int level, int name, void *value, void *size),
     (fd, level, name, value, size), fd)
LOOK(int, setsockopt, (int fd, int level, int name, const void *value, socklen_t size),
     (fd, level, name, value, size), fd)
LOOK(ssize_t, send, (int fd, const void *from, size_t size, int flags), (fd, from, size, flags), fd)
LOOK(ssize_t, sendmsg, (int fd, const void *message, int flags), (fd, message, flags), fd)
LOOK(int, sendmmsg, (int fd, void *all, unsigned count, int flags), (fd, all, count, flags), fd)
LOOK(ssize_t, recv, (int fd, void *to, size_t size, int flags), (fd, to, size, flags), fd)
LOOK(ssize_t, recvmsg, (int fd, void *message, int flags), (fd, message, flags), fd)
LOOK(int, recvmmsg, (int fd, void *all, unsigned count, int flags, void *timeout),
     (fd, all, count, flags, timeout), fd)

SET(chmod, (text path, mode_t mode), (path, mode), NO_FD)
SET(fchmod, (int fd, mode_t mode), (fd, mode), fd)
SET(fchmodat, (int at, text path, mode_t mode, int flags), (at, path, mode, flags), NO_FD)
SET(fchown, (int fd, uid_t user, gid_t group), (fd, user, group), fd)
SET(futimens, (int fd, const void *times), (fd, times), fd)
SET(utimensat, (int at, text path, const void *times, int flags), (at, path, times, flags), NO_FD)

NAME(mkdir, (text path, mode_t mode), (path, mode), GROWS, note_name("name", AT_FDCWD, path))
NAME(mkdirat, (int at, text path, mode_t mode), (at, path, mode), GROWS,
     note_name("name", at, path))
NAME(mkostemp64, (char *path, int flags), (path, flags), GROWS, note_name("name", AT_FDCWD, path))
WRAP(char *, NULL, mkdtemp, (char *path), (path), NO_FD, GROWS, note_name("name", AT_FDCWD, path))
NAME(symlink, (text target, text path), (target, path), GROWS, note_name("name", AT_FDCWD, path))
NAME(symlinkat, (text target, int at, text path), (target, at, path), GROWS,
     note_name("name", at, path))
NAME(link, (text old, text new), (old, new), GROWS, note_name("name", AT_FDCWD, new))
NAME(linkat, (int from, text old, int to, text new, int flags), (from, old, to, new, flags), GROWS,
     note_name("name", to, new))
NAME(rename, (text old, text new), (old, new), GROWS, note_rename(AT_FDCWD, old, AT_FDCWD, new))
NAME(renameat, (int from, text old, int to, text new), (from, old, to, new), GROWS,
     note_rename(from, old, to, new))
NAME(renameat2, (int from, text old, int to, text new, unsigned flags), (from, old, to, new, flags),
     GROWS, note_rename(from, old, to, new))
NAME(rmdir, (text path), (path), CHANGES, note_name("unlink", AT_FDCWD, path))
NAME(unlink, (text path), (path), CHANGES, note_name("unlink", AT_FDCWD, path))
NAME(unlinkat, (int at, text path, int flags), (at, path, flags), CHANGES,
     note_name("unlink", at, path))

WRITE(write, (int fd, const void *from, size_t size), (fd, from, allowed(&call, size)), -1)
WRITE(pwrite64, (int fd, const void *from, size_t size, off64_t at),
      (fd, from, allowed(&call, size), at), at)
WRITE(pwritev64, (int fd, const struct iovec *from, int count, off64_t at),
      (fd, call.is_short ? &(struct iovec){from->iov_base, allowed(&call, from->iov_len)} : from,
       call.is_short ? 1 : count, at),
      at)
WRITE(sendfile64, (int fd, int from, off64_t *at, size_t size),
      (fd, from, at, allowed(&call, size)), -1)
WRITE(splice, (int from, off64_t *from_at, int fd, off64_t *at, size_t size, unsigned flags),
      (from, from_at, fd, at, allowed(&call, size), flags), at ? *at - result : -1)
WRAP(int, -1, ftruncate64, (int fd, off64_t size), (fd, size), fd, GROWS, note_fd("size", fd))
WRAP(int, -1, fallocate64, (int fd, int mode, off64_t at, off64_t size), (fd, mode, at, size), fd,
     GROWS, note_fd("size", fd))

SYNC(fsync, "sync", "lose")
SYNC(fdatasync, "sync", "lose")
SYNC(syncfs, "syncfs", "losefs")

/* It makes nothing durable. If it waits, it takes the error that a later fsync() would report. */
REPLACE(int, sync_file_range, (int fd, off64_t at, off64_t size, unsigned flags))
{
    BEGIN(sync_file_range, fd, GROWS);
    if (call.error && flags != SYNC_FILE_RANGE_WRITE)
        note_fd("lose", fd);
    FINISH(int, -1, (fd, at, size, flags), (void)0);
}

/* It returns its error. */
REPLACE(int, posix_fadvise64, (int fd, off64_t at, off64_t size, int advice))
{
    BEGIN(posix_fadvise64, fd, LOOKS);
    int result = call.error ? call.error : real(fd, at, size, advice);
    end(&call, errno);
    return result;
}

static bool is_writable(int fd)
{
    int error = errno;
    bool was_inside = is_inside;
    is_inside = true;
    int flags = fcntl(fd, F_GETFL);
    is_inside = was_inside;
    errno = error;
    return flags >= 0 && (flags & O_ACCMODE) != O_RDONLY;
}

/* As on NFS, a writer's close() may report that the data is lost. The descriptor always goes. */
REPLACE(int, close, (int fd))
{
    bool flushes = is_writable(fd);
    BEGIN(close, fd, flushes ? GROWS : LOOKS);
    if (call.error && flushes)
        note_fd("lose", fd);
    int result = real(fd);
    end(&call, errno);
    return call.error ? -1 : result;
}
