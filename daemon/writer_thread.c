#include "daemon/writer_thread.h"

#include <stdlib.h>
#include <sys/queue.h>

#include "daemon/clock.h"
#include "daemon/thread.h"

struct message {
    STAILQ_ENTRY(message) link;
    size_t size;
    uint8_t bytes[];
};

struct writer_thread {
    pthread_t thread;
    void (*write)(struct span message);

    pthread_mutex_t lock;
    pthread_cond_t changed;
    STAILQ_HEAD(, message) messages; /* the first stays while it is being written */
    size_t room;
    uint64_t written;
    bool closing;
};

static void *write_messages(void *context)
{
    struct writer_thread *writer = context;
    pthread_mutex_lock(&writer->lock);
    for (struct message *next; (next = STAILQ_FIRST(&writer->messages)) || !writer->closing;) {
        if (!next) {
            pthread_cond_wait(&writer->changed, &writer->lock);
            continue;
        }
        pthread_mutex_unlock(&writer->lock);
        writer->write((struct span){next->bytes, next->size});
        pthread_mutex_lock(&writer->lock);
        STAILQ_REMOVE_HEAD(&writer->messages, link);
        writer->room += next->size;
        writer->written++;
        free(next);
        pthread_cond_broadcast(&writer->changed);
    }
    pthread_mutex_unlock(&writer->lock);
    return NULL;
}

struct writer_thread *writer_thread_new(const char *name, size_t capacity,
                                        void (*write)(struct span message))
{
    struct writer_thread *writer = malloc(sizeof *writer);
    if (!writer)
        return NULL;
    *writer = (struct writer_thread){
        .write = write,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .changed = PTHREAD_COND_INITIALIZER,
        .messages = STAILQ_HEAD_INITIALIZER(writer->messages),
        .room = capacity,
    };
    if (thread_start(&writer->thread, name, write_messages, writer))
        return writer;
    free(writer);
    return NULL;
}

bool writer_thread_add(struct writer_thread *writer, struct span message)
{
    pthread_mutex_lock(&writer->lock);
    struct message *copy =
        message.size <= writer->room ? malloc(sizeof *copy + message.size) : NULL;
    if (copy) {
        copy->size = message.size;
        memcpy(copy->bytes, message.data, message.size);
        STAILQ_INSERT_TAIL(&writer->messages, copy, link);
        writer->room -= message.size;
        pthread_cond_broadcast(&writer->changed);
    }
    pthread_mutex_unlock(&writer->lock);
    return copy != NULL;
}

/* With the lock. False if the message that is being written takes too long. */
static bool await_message(struct writer_thread *writer, uint64_t patience)
{
    uint64_t written = writer->written;
    uint64_t deadline = clock_now() + patience;
    while (writer->written == written && clock_now() < deadline)
        thread_wait_until(&writer->changed, &writer->lock, deadline);
    return writer->written != written;
}

bool writer_thread_close(struct writer_thread *writer, uint64_t patience)
{
    pthread_mutex_lock(&writer->lock);
    writer->closing = true;
    pthread_cond_broadcast(&writer->changed);
    bool moves = true;
    while (moves && !STAILQ_EMPTY(&writer->messages))
        moves = await_message(writer, patience);
    pthread_mutex_unlock(&writer->lock);

    if (!moves) {
        pthread_detach(writer->thread);
        return false;
    }
    pthread_join(writer->thread, NULL);
    free(writer);
    return true;
}
