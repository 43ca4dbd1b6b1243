/*
 * Bytes from the network pass through one reader and leave through one writer. Both are
 * big-endian and bounds-checked; an overrun sticks, so a caller checks once at the end.
 */
#ifndef PROTO_BYTES_H
#define PROTO_BYTES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

struct span {
    const uint8_t *data;
    size_t size;
};

struct reader {
    const uint8_t *at;
    size_t left;
    bool overrun;
};

struct writer {
    uint8_t *start;
    size_t size;
    size_t room;
    bool overrun;
};

static inline struct reader reader_of(struct span bytes)
{
    return (struct reader){.at = bytes.data, .left = bytes.size};
}

/* Empty after an overrun. */
static inline struct span read_span(struct reader *reader, size_t size)
{
    if (size > reader->left) {
        reader->overrun = true;
        reader->left = 0;
        return (struct span){reader->at, 0};
    }
    struct span bytes = {reader->at, size};
    if (size) /* an empty span may be NULL */
        reader->at += size;
    reader->left -= size;
    return bytes;
}

/* An integer of up to eight bytes; zero after an overrun. */
static inline uint64_t read_uint(struct reader *reader, size_t width)
{
    struct span bytes = read_span(reader, width);
    uint64_t value = 0;
    for (size_t i = 0; i < bytes.size; i++)
        value = value << 8 | bytes.data[i];
    return value;
}

static inline struct writer writer_of(uint8_t *buffer, size_t room)
{
    return (struct writer){.start = buffer, .room = room};
}

/* The next `size` bytes, for the caller to fill; NULL if they do not fit. */
static inline uint8_t *write_gap(struct writer *writer, size_t size)
{
    if (size > writer->room - writer->size) {
        writer->overrun = true;
        return NULL;
    }
    writer->size += size;
    return writer->start + writer->size - size;
}

static inline void write_bytes(struct writer *writer, const void *bytes, size_t size)
{
    uint8_t *gap = write_gap(writer, size);
    if (gap && size)
        memcpy(gap, bytes, size);
}

static inline void write_uint(struct writer *writer, uint64_t value, size_t width)
{
    uint8_t *gap = write_gap(writer, width);
    for (size_t i = width; gap && i-- > 0; value >>= 8)
        gap[i] = (uint8_t)value;
}

#endif
