/* Passes messages, in order, to a reader that may have stopped reading. Nobody else waits for it.
 */
#ifndef DAEMON_WRITER_THREAD_H
#define DAEMON_WRITER_THREAD_H

#include "proto/bytes.h"

struct writer_thread;

/* `write` runs on the thread, and may block. At most `capacity` bytes wait for it. */
struct writer_thread *writer_thread_new(const char *name, size_t capacity,
                                        void (*write)(struct span message));

/* Copies the message. False if there is no room. Any thread may call it. */
bool writer_thread_add(struct writer_thread *writer, struct span message);

/* Waits for what is left, for as long as no one message takes longer than `patience`. False if one
 * has: the rest is then lost. */
bool writer_thread_close(struct writer_thread *writer, uint64_t patience);

#endif
