#include "daemon/supply/pack/content.h"

#include <assert.h>

#include "daemon/io.h"
#include "proto/base.h"

int content_open(const struct content *content, int *fd)
{
    assert(!!content->file + !!content->memory + !!content->spool == 1);
    *fd = -1;
    return content->file ? local_file_open(content->file, fd) : 0;
}

int content_read(const struct content *content, int fd, void *bytes, size_t size, uint64_t offset)
{
    assert(offset + size <= content->size);
    if (content->file)
        return local_file_read(fd, bytes, size, offset);
    if (content->spool)
        return spool_read(content->spool, bytes, size, content->extent.offset + offset);
    memcpy(bytes, content->memory + offset, size);
    return 0;
}

int content_check(const struct content *content, int fd)
{
    return content->file ? local_file_check(content->file, fd) : 0;
}

int content_read_all(const struct content *content, uint8_t buffer[CONTENT_PIECE],
                     content_sink *sink, void *context)
{
    int fd;
    int error = content_open(content, &fd);
    for (uint64_t offset = 0; !error && offset < content->size; offset += CONTENT_PIECE) {
        size_t size = min64(content->size - offset, CONTENT_PIECE);
        error = content_read(content, fd, buffer, size, offset);
        if (!error && sink)
            error = sink(context, (struct span){buffer, size});
    }
    if (!error)
        error = content_check(content, fd);
    io_close(&fd);
    return error;
}
