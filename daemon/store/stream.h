/* Joins the chunks of streams in staged files. All calls are for the publishing thread. */
#ifndef DAEMON_STORE_STREAM_H
#define DAEMON_STORE_STREAM_H

#include "daemon/store/commit.h"

enum {
    MAX_STREAMS = 64
};

/* How far a stream has come. All zeros is none. */
struct stream_position {
    bool begun;
    uint64_t tag;
    uint64_t offset;
};

/* Refuses a chunk that does not go on from here. */
enum outcome stream_check(const struct stream_position *position, const struct entry *chunk);
void stream_advance(struct stream_position *position, const struct delivery *chunk);

struct stream {
    struct stream_position position;
    char *path;
    struct staged content;
    uint64_t last_grown;
};

/* It begins with only `max_size` set. */
struct streams {
    uint64_t max_size; /* of each */
    struct stream open[MAX_STREAMS];
};

/* Appends the chunk, and publishes the stream if that was its last. */
enum outcome streams_append(struct streams *streams, struct destination *destination,
                            const struct delivery *chunk, uint64_t now);

/* Drops the streams that have not grown since then. */
void streams_expire(struct streams *streams, struct staging *staging, uint64_t since);

#endif
