#include "daemon/store/stream.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>

enum outcome stream_check(const struct stream_position *position, const struct entry *chunk)
{
    if (position->begun && (chunk->kind != ENTRY_CHUNK || chunk->tag != position->tag))
        return outcome_refusal(chunk->path, "it is no part of the stream that is under way");
    if (chunk->kind == ENTRY_CHUNK && chunk->stream_offset != position->offset)
        return outcome_refusal(
            chunk->path, "the stream has come to byte %" PRIu64 ", but this chunk is for %" PRIu64,
            position->offset, chunk->stream_offset);
    return OUTCOME_OK;
}

void stream_advance(struct stream_position *position, const struct delivery *chunk)
{
    const struct entry *entry = chunk->entry;
    if (entry->kind == ENTRY_CHUNK && !entry->ends_stream)
        *position = (struct stream_position){true, entry->tag, position->offset + chunk->size};
    else
        *position = (struct stream_position){0};
}

static void drop(struct stream *stream, struct staging *staging)
{
    staged_remove(staging, &stream->content);
    free(stream->path);
    *stream = (struct stream){0};
}

static void give_up(struct stream *stream, struct staging *staging)
{
    if (stream->path)
        log_file(SEVERITY_WARNING, stream->path,
                 "dropped a stream that has not ended, after %" PRIu64 " bytes",
                 stream->position.offset);
    drop(stream, staging);
}

void streams_expire(struct streams *streams, struct staging *staging, uint64_t since)
{
    for (size_t i = 0; i < MAX_STREAMS; i++)
        if (streams->open[i].last_grown < since)
            give_up(&streams->open[i], staging);
}

static struct stream *find(struct streams *streams, const struct entry *chunk)
{
    for (struct stream *stream = streams->open; stream < streams->open + MAX_STREAMS; stream++)
        if (stream->path && stream->position.tag == chunk->tag &&
            strcmp(stream->path, chunk->path) == 0)
            return stream;
    return NULL;
}

/* When all places are taken the shortest stream gives way, so a flood pushes out only itself. */
static struct stream *vacate(struct streams *streams, struct staging *staging)
{
    struct stream *shortest = streams->open;
    for (struct stream *stream = streams->open; stream < streams->open + MAX_STREAMS; stream++) {
        if (!stream->path)
            return stream;
        if (stream->position.offset < shortest->position.offset)
            shortest = stream;
    }
    give_up(shortest, staging);
    return shortest;
}

static struct stream *begin(struct streams *streams, struct staging *staging,
                            const struct entry *chunk)
{
    struct stream *stream = vacate(streams, staging);
    stream->position.tag = chunk->tag;
    stream->path = strdup(chunk->path);
    return stream->path ? stream : NULL;
}

static enum outcome append(struct stream *stream, struct staging *staging,
                           const struct delivery *chunk)
{
    const char *path = chunk->entry->path;
    uint64_t offset = stream->position.offset;
    int to = stream->content.name[0] ? staged_open(staging, &stream->content, O_WRONLY)
                                     : staged_create_temporary(staging, &stream->content);
    int from = to < 0 ? -1 : staged_open(staging, chunk->content, O_RDONLY);
    enum outcome outcome = staged_account(staging, &stream->content, path, offset + chunk->size);
    if (outcome == OUTCOME_OK && (from < 0 || !io_copy(to, offset, from, chunk->size)))
        outcome = outcome_failure(path, "add to the stream");
    if (outcome == OUTCOME_OK)
        sync_file_range(to, (off_t)offset, (off_t)chunk->size, SYNC_FILE_RANGE_WRITE);
    io_close(&to);
    io_close(&from);
    return outcome;
}

static enum outcome publish(struct stream *stream, struct destination *destination,
                            const struct delivery *chunk)
{
    struct delivery whole = {
        .entry = chunk->entry,
        .size = stream->position.offset + chunk->size,
        .content = &stream->content,
    };
    commit_all(destination, (struct delivery *[]){&whole}, 1);
    if (whole.outcome != OUTCOME_FAILED || !stream->content.name[0])
        drop(stream, &destination->staging);
    return whole.outcome;
}

enum outcome streams_append(struct streams *streams, struct destination *destination,
                            const struct delivery *chunk, uint64_t now)
{
    static const struct stream_position start;
    const struct entry *entry = chunk->entry;
    struct stream *stream = find(streams, entry);
    enum outcome outcome = stream_check(stream ? &stream->position : &start, entry);
    if (outcome != OUTCOME_OK)
        return outcome;
    if (!stream)
        stream = begin(streams, &destination->staging, entry);
    if (!stream)
        return outcome_failure(entry->path, "begin the stream");
    if (stream->position.offset + chunk->size > streams->max_size) {
        drop(stream, &destination->staging);
        return outcome_refusal(entry->path, "the stream is larger than max-file-size");
    }
    stream->last_grown = now;
    outcome = append(stream, &destination->staging, chunk);
    if (outcome != OUTCOME_OK)
        return outcome;
    if (entry->ends_stream)
        return publish(stream, destination, chunk);
    stream_advance(&stream->position, chunk);
    return OUTCOME_PUBLISHED;
}
