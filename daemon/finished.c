#include "daemon/finished.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

#include "daemon/clock.h"
#include "daemon/io.h"
#include "daemon/log.h"
#include "daemon/runtime_directory.h"

#define MAGIC UINT64_C(0x4652455348455446) /* FRESHETF */

enum {
    VERSION = 1,
    MEMORY_SECONDS = 600,
    MAX_SIZE = 12 + MAX_FINISHED * 20,
};

/* Containers may share the directory and the name, but each has its own network. */
static int open_locked(const char *name, int flags)
{
    struct stat network = {0};
    stat("/proc/self/ns/net", &network);
    char file[32];
    snprintf(file, sizeof file, "finished-%016" PRIx64, XXH64(name, strlen(name), network.st_ino));

    char path[PATH_MAX];
    int directory = runtime_directory_open(
        (struct runtime_request){RUNTIME_PAST_PROCESS, .create = flags & O_CREAT}, path);
    int fd = directory < 0 ? -1 : openat(directory, file, flags | O_NOFOLLOW | O_CLOEXEC, 0600);
    if (fd >= 0 && !io_lock_briefly(fd))
        io_close(&fd);
    io_close(&directory);
    return fd;
}

void finished_read(struct finished_sessions *finished, struct span stored, uint64_t now)
{
    struct reader reader = reader_of(stored);
    finished->count = 0;
    if (read_uint(&reader, 8) != MAGIC || read_uint(&reader, 4) != VERSION)
        return;
    while (reader.left && finished->count < MAX_FINISHED) {
        struct session_key key = {.tsi = read_uint(&reader, 8)};
        key.incarnation = (uint32_t)read_uint(&reader, 4);
        uint64_t time = read_uint(&reader, 8);
        if (!reader.overrun && now < time + MEMORY_SECONDS) {
            finished->keys[finished->count] = key;
            finished->times[finished->count++] = time;
        }
    }
}

static void read_sessions(struct finished_sessions *finished, int fd)
{
    uint8_t bytes[MAX_SIZE];
    ssize_t size = fd < 0 ? 0 : pread(fd, bytes, sizeof bytes, 0);
    finished_read(finished, (struct span){bytes, size < 0 ? 0 : (size_t)size},
                  clock_read(CLOCK_REALTIME) / SECOND);
}

void finished_load(struct finished_sessions *finished, const char *name)
{
    int fd = open_locked(name, O_RDONLY);
    read_sessions(finished, fd);
    io_close(&fd);
}

static void write_session(struct writer *writer, struct session_key key, uint64_t time)
{
    write_uint(writer, key.tsi, 8);
    write_uint(writer, key.incarnation, 4);
    write_uint(writer, time, 8);
}

void finished_add(const char *name, struct session_key key)
{
    struct finished_sessions earlier;
    int fd = open_locked(name, O_RDWR | O_CREAT);
    read_sessions(&earlier, fd);

    uint8_t bytes[MAX_SIZE];
    struct writer writer = writer_of(bytes, sizeof bytes);
    write_uint(&writer, MAGIC, 8);
    write_uint(&writer, VERSION, 4);
    write_session(&writer, key, clock_read(CLOCK_REALTIME) / SECOND);
    for (size_t i = 0; i < min64(earlier.count, MAX_FINISHED - 1); i++)
        write_session(&writer, earlier.keys[i], earlier.times[i]);
    if (fd < 0 || !io_write(fd, bytes, writer.size, 0) || ftruncate(fd, (off_t)writer.size) != 0)
        log_line(SEVERITY_WARNING,
                 "cannot note that this session is finished (%s); the next receiver on this host "
                 "may take it again",
                 strerror(errno));
    io_close(&fd);
}
