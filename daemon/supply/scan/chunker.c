#include "daemon/supply/scan/chunker.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <openssl/rand.h>
#include <poll.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "codec/pages.h"
#include "daemon/clock.h"
#include "daemon/log.h"
#include "daemon/supply/util/memory.h"

#define CHUNK_SIZE (4 * MIB)
#define MAX_DELAY (100 * MILLISECOND)
#define MAX_SPOOLED (16384 * MIB)

enum {
    /* Three quarters of a second at a gigabit. */
    MAX_CHUNKS = 24,

    /* With a spool, the other buffers are for when that is full. */
    USUAL_CHUNKS = 12,
};

struct chunker {
    int fd;
    int cancel; /* an eventfd */
    uint64_t tag;
    uint64_t offset; /* of the next chunk */
    int error;
    bool ended;

    struct spool *spool; /* or NULL */

    pthread_mutex_t lock; /* for the rest */
    uint64_t spool_room;
    size_t lent;
    size_t spare_count;
    uint8_t *spares[MAX_CHUNKS];
};

struct chunker *chunker_new(int fd, struct spool *spool)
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

    struct chunker *chunker = must_allocate(sizeof *chunker);
    *chunker = (struct chunker){.fd = fd, .cancel = cancel, .tag = max64(tag, 1), .spool = spool};
    chunker->spool_room = spool ? min64(MAX_SPOOLED, spool_room(spool) / 2) : 0;
    pthread_mutex_init(&chunker->lock, NULL);
    return chunker;
}

void chunker_free(struct chunker *chunker)
{
    if (!chunker)
        return;
    assert(!chunker->lent);
    while (chunker->spare_count)
        free(chunker->spares[--chunker->spare_count]);
    pthread_mutex_destroy(&chunker->lock);
    close(chunker->cancel);
    free(chunker);
}

bool chunker_has_room(struct chunker *chunker)
{
    pthread_mutex_lock(&chunker->lock);
    bool room = chunker->lent < MAX_CHUNKS;
    pthread_mutex_unlock(&chunker->lock);
    return room;
}

static uint8_t *lend_buffer(struct chunker *chunker)
{
    pthread_mutex_lock(&chunker->lock);
    uint8_t *spare = chunker->spare_count ? chunker->spares[--chunker->spare_count] : NULL;
    chunker->lent++;
    assert(chunker->lent + chunker->spare_count <= MAX_CHUNKS);
    pthread_mutex_unlock(&chunker->lock);
    return spare ? spare : must_have(pages_alloc(CHUNK_SIZE));
}

void chunker_release(struct chunker *chunker, const struct content *content)
{
    pthread_mutex_lock(&chunker->lock);
    if (content->memory) {
        chunker->spares[chunker->spare_count++] = (uint8_t *)content->memory;
        chunker->lent--;
    } else {
        chunker->spool_room += content->size;
    }
    pthread_mutex_unlock(&chunker->lock);
}

static bool reserve_spool(struct chunker *chunker, uint64_t size)
{
    pthread_mutex_lock(&chunker->lock);
    bool is_granted = chunker->lent > USUAL_CHUNKS && size && size <= chunker->spool_room;
    if (is_granted)
        chunker->spool_room -= size;
    pthread_mutex_unlock(&chunker->lock);
    return is_granted;
}

/* Returns where the chunk is afterwards. */
static struct content spool_if_crowded(struct chunker *chunker, struct content chunk)
{
    if (!reserve_spool(chunker, chunk.size))
        return chunk;
    struct content spooled = {chunk.size, .spool = chunker->spool};
    bool is_taken = spool_take(chunker->spool, chunk.size, &spooled.extent);
    bool is_written =
        is_taken && spool_write(chunker->spool, chunk.memory, chunk.size, spooled.extent.offset);
    if (is_taken && !is_written)
        spool_give_back(chunker->spool, spooled.extent);
    chunker_release(chunker, is_written ? &chunk : &spooled);
    return is_written ? spooled : chunk;
}

void chunker_cancel(struct chunker *chunker)
{
    eventfd_write(chunker->cancel, 1);
}

/* Returns the number of bytes, which is 0 for many reasons. */
static size_t read_within(struct chunker *chunker, uint8_t *bytes, size_t room, int milliseconds)
{
    struct pollfd waits[] = {{.fd = chunker->fd, .events = POLLIN},
                             {.fd = chunker->cancel, .events = POLLIN}};
    int ready = poll(waits, 2, milliseconds);
    if (waits[1].revents)
        chunker->error = ECANCELED;
    if (ready == 0 || chunker->error)
        return 0;
    ssize_t got = ready < 0 ? -1 : read(chunker->fd, bytes, room);
    if (got < 0 && errno != EINTR && errno != EAGAIN)
        chunker->error = errno;
    chunker->ended = got == 0;
    return got > 0 ? (size_t)got : 0;
}

static size_t read_chunk(struct chunker *chunker, uint8_t *buffer)
{
    size_t size = 0;
    while (size == 0 && !chunker->ended && !chunker->error)
        size = read_within(chunker, buffer, CHUNK_SIZE, -1);

    uint64_t now = clock_now();
    uint64_t deadline = now + MAX_DELAY;
    while (size < CHUNK_SIZE && now < deadline && !chunker->ended && !chunker->error) {
        size += read_within(chunker, buffer + size, CHUNK_SIZE - size,
                            (int)divide_up(deadline - now, MILLISECOND));
        now = clock_now();
    }
    return size;
}

struct input_chunk chunker_next(struct chunker *chunker)
{
    uint8_t *bytes = lend_buffer(chunker);
    size_t size = read_chunk(chunker, bytes);
    struct entry entry = {
        .kind = ENTRY_CHUNK,
        .length = size,
        .tag = chunker->tag,
        .stream_offset = chunker->offset,
        .ends_stream = chunker->ended,
    };
    chunker->offset += size;
    struct content content = spool_if_crowded(chunker, (struct content){size, .memory = bytes});
    return (struct input_chunk){entry, content, size ? 0 : chunker->error};
}
