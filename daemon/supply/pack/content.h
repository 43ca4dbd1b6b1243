/*
 * The bytes that are sent for one entry, wherever they are. A content is a plain value that owns
 * only its extent of the spool. Any thread may read it, with a descriptor of its own. All functions
 * return a file error.
 */
#ifndef DAEMON_SUPPLY_PACK_CONTENT_H
#define DAEMON_SUPPLY_PACK_CONTENT_H

#include "daemon/supply/pack/spool.h"
#include "daemon/supply/scan/local_file.h"

struct content {
    uint64_t size;

    /* One of these three. */
    const struct local_file *file;
    const uint8_t *memory;
    struct spool *spool;

    struct extent extent;        /* in the spool */
    const atomic_bool *stopping; /* as for local_file_open() */
};

/* What was read can be trusted only if content_check() passes afterwards. *fd is -1 unless the
 * caller has a file to close. */
int content_open(const struct content *content, int *fd);
int content_read(const struct content *content, int fd, void *bytes, size_t size, uint64_t offset);
int content_check(const struct content *content, int fd);

/* All of the above, a piece at a time. It ends with the first error that the sink returns. Without
 * a sink, the last piece is left in the buffer. */
#define CONTENT_PIECE ((size_t)256 * 1024)
typedef int content_sink(void *context, struct span piece);
int content_read_all(const struct content *content, uint8_t buffer[CONTENT_PIECE],
                     content_sink *sink, void *context);

#endif
