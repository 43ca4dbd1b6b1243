/* Memory that only grows, so that its owner stops allocating once it is warm. Starts as {0}. */
#ifndef CODEC_BUFFER_H
#define CODEC_BUFFER_H

#include <stddef.h>

struct buffer {
    void *bytes; /* aligned to a cache line */
    size_t capacity;
};

/* Both return room for size bytes, or NULL and no change. Only buffer_grow() keeps the contents. */
void *buffer_reserve(struct buffer *buffer, size_t size);
void *buffer_grow(struct buffer *buffer, size_t size);

void buffer_free(struct buffer *buffer);

#endif
