#include "daemon/supply/pack/content.h"

#include <assert.h>
#include <errno.h>

#include "daemon/io.h"
#include "proto/base.h"

int content_open(const struct content *content, int *fd)
{
    const struct local_file *file = content->file;
    assert(!!file + !!content->memory + !!content->spool == 1);
    *fd = -1;
    return file ? local_file_open(file, content->stopping, fd) : 0;
}

/* The fault may be that it is no longer the same file. */
static int explain(const struct content *content, int fd, int error)
{
    int change = content_check(content, fd);
    return change < 0 ? change : file_error(error);
}

int content_read(const struct content *content, int fd, void *bytes, size_t size, uint64_t offset)
{
    assert(offset + size <= content->size);
    if (content->file)
        return io_read_exactly(fd, bytes, size, offset) ? 0 : explain(content, fd, errno);
    if (content->spool)
        return spool_read(content->spool, bytes, size, content->extent.offset + offset);
    memcpy(bytes, content->memory + offset, size);
    return 0;
}

int content_check(const struct content *content, int fd)
{
    struct stat status;
    if (!content->file)
        return 0;
    if (fstat(fd, &status) != 0)
        return errno;
    const struct local_file *file = content->file;
    if (local_file_is_unchanged(file, &status))
        return 0;
    bool is_gone = file_error(named_path_stat(file->at, &status)) == FILE_WAS_REMOVED;
    return is_gone ? FILE_WAS_REMOVED : FILE_WAS_CHANGED;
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
