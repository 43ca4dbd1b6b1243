#include "daemon/store/publish/appender.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "daemon/clock.h"

enum {
    MAX_STREAMS = 64,
    POLL_MILLISECONDS = 50,
};

/* How far a stream has come. All zeros is none. */
struct stream_position {
    bool begun;
    uint64_t tag;
    uint64_t offset;
};

struct staged_stream {
    struct stream_position position;
    char *path; /* NULL if this one is unused */
    struct staged_file content;
    uint64_t last_grown;
};

struct appender {
    struct destination *destination;
    uint64_t max_size;
    const atomic_bool *stop;

    struct stream_position output;
    bool output_name_is_durable;
    enum cause
        output_failure; /* if any, part of something is missing there, so nothing may follow */
    struct staged_stream streams[MAX_STREAMS];
};

static struct result check_position(struct stream_position position, const struct entry *entry)
{
    bool is_chunk = entry_is_sequential(entry);
    if (position.begun && (!is_chunk || entry->tag != position.tag))
        return result_refusal(CAUSE_INCOMPLETE, entry->path,
                              "it is no part of the stream that is under way");
    if (is_chunk && entry->stream_offset != position.offset)
        return result_refusal(CAUSE_INCOMPLETE, entry->path,
                              "the stream has come to byte %" PRIu64
                              ", but this chunk is for %" PRIu64,
                              position.offset, entry->stream_offset);
    return RESULT_OK;
}

/* `end` is the offset after the entry. */
static struct stream_position position_after(const struct entry *entry, uint64_t end)
{
    if (entry_is_sequential(entry) && !entry->ends_stream)
        return (struct stream_position){true, entry->tag, end};
    return (struct stream_position){0};
}

/* Standard output */

/* Moves some bytes without a long wait. Other processes share the descriptor's flags, so it is not
 * made non-blocking. */
static ssize_t push(mode_t type, int from, uint64_t offset, uint64_t size)
{
    if (S_ISFIFO(type))
        return splice(from, &(loff_t){(loff_t)offset}, STDOUT_FILENO, NULL, min64(size, MIB),
                      SPLICE_F_NONBLOCK);
    uint8_t bytes[128 * KIB];
    size = min64(size, S_ISCHR(type) && isatty(STDOUT_FILENO) ? _POSIX_PIPE_BUF : sizeof bytes);
    if (!io_read(from, bytes, size, offset))
        return -1;
    if (S_ISSOCK(type))
        return send(STDOUT_FILENO, bytes, size, MSG_DONTWAIT | MSG_NOSIGNAL);
    return write(STDOUT_FILENO, bytes, size);
}

static bool push_all(int from, uint64_t size, const atomic_bool *stop)
{
    struct stat status;
    if (fstat(STDOUT_FILENO, &status) != 0)
        return false;
    for (uint64_t done = 0; done < size;) {
        if (*stop) {
            errno = ECANCELED;
            return false;
        }
        struct pollfd ready = {.fd = STDOUT_FILENO, .events = POLLOUT};
        if (poll(&ready, 1, POLL_MILLISECONDS) <= 0)
            continue;
        ssize_t moved = push(status.st_mode, from, done, size - done);
        if (moved == 0)
            errno = EIO;
        if (moved > 0)
            done += (uint64_t)moved;
        else if (errno != EAGAIN)
            return false;
    }
    return true;
}

/* The shell may have only just made the file. One whose directory is out of reach does without. */
static bool sync_output_name(void)
{
    char path[PATH_MAX];
    io_locate(STDOUT_FILENO, path);
    char *slash = strrchr(path, '/');
    if (!slash)
        return true;
    slash[1] = '\0';
    int directory = open(path, O_DIRECTORY | O_CLOEXEC);
    if (directory < 0)
        return errno == EACCES || errno == ENOENT;
    bool synced = io_sync(directory) && io_sync_ancestors(directory);
    io_close(&directory);
    return synced;
}

/* In mid-stream it only starts the write-back, so that the sync at the end is short. */
static bool sync_output(struct appender *appender)
{
    struct stat status;
    if (fstat(STDOUT_FILENO, &status) != 0)
        return false;
    if (!S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
        return true;
    if (appender->output.begun)
        return io_start_writeback(STDOUT_FILENO, 0, 0);

    /* Closing any copy makes a network file system report its errors. */
    int copy = fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 0);
    bool synced = copy >= 0 && io_sync(copy) && io_close_checked(&copy);
    io_close(&copy);
    if (synced && S_ISREG(status.st_mode) && !appender->output_name_is_durable)
        synced = appender->output_name_is_durable = sync_output_name();
    return synced;
}

static struct result fail_output(struct appender *appender, const struct entry *entry)
{
    int error = errno;
    enum cause cause = result_failure(entry->path, "write it to standard output").cause;
    if (error == ECANCELED)
        cause = CAUSE_RECEIVER_STOPPED;
    appender->output_failure = error == ECONNRESET ? CAUSE_OUTPUT_CLOSED : cause;
    return (struct result){OUTCOME_REFUSED, appender->output_failure};
}

/* A link has nothing to write, but must not pass for delivered. */
static struct result pass_over(const struct entry *entry)
{
    if (!entry->target)
        return RESULT_IN_PLACE;
    log_file(SEVERITY_WARNING, entry->path, "left out: standard output takes no symbolic link");
    return (struct result){OUTCOME_KEPT, CAUSE_CONTENT_ONLY};
}

struct result appender_write_output(struct appender *appender,
                                    const struct publication *publication)
{
    const struct entry *entry = &publication->entry;
    if (!publication->content)
        return pass_over(entry);
    if (appender->output_failure)
        return result_refusal(appender->output_failure, entry->path, "standard output has failed");
    struct result result = check_position(appender->output, entry);
    if (!is_ok(result))
        return result;

    int from = staged_open(publication->content, O_RDONLY);
    bool written = from >= 0 && staged_check(publication->content) &&
                   push_all(from, publication->size, appender->stop) &&
                   staged_check(publication->content);
    io_close(&from);
    uint64_t end = appender->output.offset + publication->size;
    appender->output = position_after(entry, end);
    if (!written || !sync_output(appender))
        return fail_output(appender, entry);
    if (!appender->output.begun)
        log_file(SEVERITY_INFO, entry->path, "received, %" PRIu64 " bytes", end);
    return RESULT_OK;
}

/* Staged streams */

static void drop(struct staged_stream *stream)
{
    staged_release(&stream->content, false);
    free(stream->path);
    *stream = (struct staged_stream){0};
}

static void give_up(struct staged_stream *stream)
{
    if (stream->path)
        log_file(SEVERITY_WARNING, stream->path,
                 "dropped a stream that has not ended, after %" PRIu64 " bytes",
                 stream->position.offset);
    drop(stream);
}

void appender_expire(struct appender *appender, uint64_t since)
{
    for (size_t i = 0; i < MAX_STREAMS; i++)
        if (appender->streams[i].last_grown < since)
            give_up(&appender->streams[i]);
}

void appender_abandon(struct appender *appender, uint64_t tag)
{
    for (size_t i = 0; i < MAX_STREAMS; i++) {
        struct staged_stream *stream = &appender->streams[i];
        if (stream->position.tag == tag && staged_exists(&stream->content) &&
            !staged_abandon(&stream->content))
            give_up(stream);
    }
}

static struct staged_stream *find(struct staged_stream *streams, const struct entry *chunk)
{
    for (struct staged_stream *stream = streams; stream < streams + MAX_STREAMS; stream++)
        if (stream->path && stream->position.tag == chunk->tag &&
            strcmp(stream->path, chunk->path) == 0)
            return stream;
    return NULL;
}

/* When all are in use the shortest stream gives way, so a flood pushes out only itself. */
static struct staged_stream *begin(struct staged_stream *streams, const struct entry *chunk)
{
    struct staged_stream *chosen = streams;
    for (size_t i = 1; i < MAX_STREAMS && chosen->path; i++)
        if (!streams[i].path || streams[i].position.offset < chosen->position.offset)
            chosen = &streams[i];
    give_up(chosen);
    chosen->position.tag = chunk->tag;
    chosen->path = strdup(chunk->path);
    return chosen->path ? chosen : NULL;
}

static struct result append(struct staged_stream *stream, const struct publication *chunk)
{
    const char *path = chunk->entry.path;
    uint64_t offset = stream->position.offset;
    int to = staged_open_temporary(&stream->content, chunk->content->staging);
    if (to < 0)
        return result_failure(path, "add to the stream");
    struct result result = staged_grow(&stream->content, offset + chunk->size, path);
    if (is_ok(result) &&
        !(staged_copy(chunk->content, chunk->size, to, offset) && staged_check(chunk->content) &&
          staged_start_writeback(&stream->content, to, offset, chunk->size)))
        result = result_failure(path, "add to the stream");
    if (!staged_set_aside(&stream->content, &to) && is_ok(result))
        result = result_failure(path, "add to the stream");
    return result;
}

/* A stream that fails for now stays, so that the chunk can come again. If what came before is lost,
 * no other try can help. */
static struct result fail_stream(struct staged_stream *stream, struct result failure)
{
    if (staged_exists(&stream->content) && staged_is_sound(&stream->content))
        return failure;
    if (stream->position.offset > 0)
        failure.outcome = OUTCOME_REFUSED;
    drop(stream);
    return failure;
}

struct result appender_add_chunk(struct appender *appender, const struct publication *chunk)
{
    const struct entry *entry = &chunk->entry;
    assert(entry_is_sequential(entry) && chunk->content);
    struct staged_stream *stream = find(appender->streams, entry);
    struct result result =
        check_position(stream ? stream->position : (struct stream_position){0}, entry);
    if (!is_ok(result))
        return result;
    if (stream && !staged_take_back(&stream->content, stream->position.offset)) {
        if (errno != ENOENT)
            return result_failure(entry->path, "go on with the stream");
        drop(stream);
        return result_refusal(CAUSE_INCOMPLETE, entry->path,
                              "the stream's start was removed as abandoned work");
    }
    if (!stream)
        stream = begin(appender->streams, entry);
    if (!stream)
        return result_failure(entry->path, "begin the stream");
    uint64_t end = stream->position.offset + chunk->size;
    if (end > appender->max_size) {
        drop(stream);
        return result_refusal(CAUSE_TOO_LARGE, entry->path,
                              "the stream is larger than max-file-size");
    }
    stream->last_grown = clock_now();
    result = append(stream, chunk);
    if (!is_ok(result))
        return fail_stream(stream, result);
    if (!entry->ends_stream) {
        stream->position = position_after(entry, end);
        return RESULT_OK;
    }

    struct publication whole = {.entry = *entry, .size = end, .content = &stream->content};
    destination_commit(appender->destination, (struct publication *[]){&whole}, 1);
    if (whole.result.outcome == OUTCOME_FAILED)
        return fail_stream(stream, whole.result);
    drop(stream);
    return whole.result;
}

struct appender *appender_new(struct destination *destination, uint64_t max_size,
                              const atomic_bool *stop)
{
    struct appender *appender = malloc(sizeof *appender);
    if (appender)
        *appender = (struct appender){destination, max_size, .stop = stop};
    return appender;
}

void appender_free(struct appender *appender)
{
    if (appender)
        appender_expire(appender, NEVER);
    free(appender);
}
