#include "daemon/supply/stream.h"

#include <errno.h>
#include <fcntl.h>
#include <openssl/rand.h>
#include <poll.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/supply/memory.h"

#define CHUNK_SIZE (4 * MIB)
#define MAX_DELAY (100 * MILLISECOND)

enum {
    /* Three quarters of a second at a gigabit. */
    MAX_CHUNKS = 24
};

struct stream {
    int fd;
    int cancel;
    uint64_t tag;
    uint64_t offset;
    int error;
    bool ended;

    pthread_mutex_t lock;
    size_t lent;
    size_t spare_count;
    uint8_t *spares[MAX_CHUNKS];
};

struct stream *stream_new(int fd)
{
    uint64_t tag;
    int cancel = -1;
    if (fcntl(fd, F_GETFL) < 0 || RAND_bytes((uint8_t *)&tag, sizeof tag) != 1 ||
        (cancel = eventfd(0, EFD_CLOEXEC)) < 0) {
        log_line(SEVERITY_ERROR, "cannot read standard input: %s", strerror(errno));
        return NULL;
    }
    /* If it is a pipe, let the writer go on while a chunk is hashed. */
    fcntl(fd, F_SETPIPE_SZ, (int)MIB);

    struct stream *stream = must_allocate(sizeof *stream);
    *stream = (struct stream){.fd = fd, .cancel = cancel, .tag = max64(tag, 1)};
    pthread_mutex_init(&stream->lock, NULL);
    return stream;
}

void stream_free(struct stream *stream)
{
    if (!stream)
        return;
    while (stream->spare_count)
        free(stream->spares[--stream->spare_count]);
    pthread_mutex_destroy(&stream->lock);
    close(stream->cancel);
    free(stream);
}

bool stream_has_room(struct stream *stream)
{
    pthread_mutex_lock(&stream->lock);
    bool room = stream->lent < MAX_CHUNKS;
    pthread_mutex_unlock(&stream->lock);
    return room;
}

static uint8_t *lend_buffer(struct stream *stream)
{
    pthread_mutex_lock(&stream->lock);
    uint8_t *spare = stream->spare_count ? stream->spares[--stream->spare_count] : NULL;
    stream->lent++;
    pthread_mutex_unlock(&stream->lock);
    return spare ? spare : must_have(large_buffer_new(CHUNK_SIZE));
}

void stream_release(struct stream *stream, struct source *chunk)
{
    pthread_mutex_lock(&stream->lock);
    stream->spares[stream->spare_count++] = chunk->memory;
    stream->lent--;
    pthread_mutex_unlock(&stream->lock);
    chunk->memory = NULL;
}

void stream_cancel(struct stream *stream)
{
    eventfd_write(stream->cancel, 1);
}

/* Returns the number of bytes, which is 0 for many reasons. */
static size_t read_within(struct stream *stream, uint8_t *bytes, size_t room, int milliseconds)
{
    struct pollfd waits[] = {{.fd = stream->fd, .events = POLLIN},
                             {.fd = stream->cancel, .events = POLLIN}};
    int ready = poll(waits, 2, milliseconds);
    if (waits[1].revents)
        stream->error = ECANCELED;
    if (ready == 0 || stream->error)
        return 0;
    ssize_t got = ready < 0 ? -1 : read(stream->fd, bytes, room);
    if (got < 0 && errno != EINTR && errno != EAGAIN)
        stream->error = errno;
    stream->ended = got == 0;
    return got > 0 ? (size_t)got : 0;
}

static size_t read_chunk(struct stream *stream, uint8_t *buffer)
{
    size_t size = 0;
    while (size == 0 && !stream->ended && !stream->error)
        size = read_within(stream, buffer, CHUNK_SIZE, -1);

    uint64_t now = clock_now();
    uint64_t deadline = now + MAX_DELAY;
    while (size < CHUNK_SIZE && now < deadline && !stream->ended && !stream->error) {
        size += read_within(stream, buffer + size, CHUNK_SIZE - size,
                            (int)divide_up(deadline - now, MILLISECOND));
        now = clock_now();
    }
    return size;
}

struct source *stream_next(struct stream *stream)
{
    struct source *chunk = source_new(ENTRY_CHUNK, "stdin");
    struct entry *entry = &chunk->entry;
    chunk->memory = lend_buffer(stream);
    entry->length = entry->transfer_length = read_chunk(stream, chunk->memory);
    entry->tag = stream->tag;
    entry->stream_offset = stream->offset;
    entry->ends_stream = stream->ended;
    stream->offset += entry->length;
    if (entry->length == 0)
        chunk->error = stream->error;
    return chunk;
}
