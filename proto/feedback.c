#include "proto/feedback.h"

enum {
    POLL_VERSION = 1,
    REPORT_VERSION = 0xf1, /* no LCT header begins so */
    TOI_WIDTH = 6,
    KIND_TIMING = 5, /* of a record, as are needs and marks */
};

enum {
    POLL_EXPECTING = 1,
    POLL_ROLL_CALL = 2,
    POLL_SPREAD = 4,
    POLL_FINAL = 8,
};

enum {
    REPORT_FINAL = 1,
    REPORT_BUSY = 2,
};

/* Release 1.0 has nothing here, or pads with zeros. */
static void read_trailer(struct poll *poll, struct reader reader)
{
    poll->priority_toi = read_uint(&reader, TOI_WIDTH);
    poll->deferred_toi = read_uint(&reader, TOI_WIDTH);
    uint64_t deferral = read_uint(&reader, 1);
    bool is_usable = deferral <= DEFERRAL_OVER && poll->deferred_toi <= poll->oldest_toi;
    poll->deferral = is_usable ? (enum deferral)deferral : DEFERRAL_NONE;
    poll->limiter = (uint32_t)read_uint(&reader, 4);
}

bool poll_read(struct poll *poll, struct span bytes)
{
    struct reader reader = reader_of(bytes);
    uint64_t version = read_uint(&reader, 1);
    uint64_t flags = read_uint(&reader, 1);
    poll->expecting = flags & POLL_EXPECTING;
    poll->roll_call = flags & POLL_ROLL_CALL;
    poll->spread = flags & POLL_SPREAD;
    poll->final = flags & POLL_FINAL;
    poll->number = (uint32_t)read_uint(&reader, 4);
    poll->interval = (uint32_t)read_uint(&reader, 4);
    poll->turns = (uint32_t)read_uint(&reader, 3);
    poll->heartbeat = (uint32_t)read_uint(&reader, 4);
    poll->oldest_toi = read_uint(&reader, TOI_WIDTH);
    poll->frontier.toi = read_uint(&reader, TOI_WIDTH);
    poll->frontier.block = (uint32_t)read_uint(&reader, 4);
    poll->acks = read_span(&reader, POLL_ACK_SIZE * read_uint(&reader, 1));
    read_trailer(poll, reader);
    return !reader.overrun && version == POLL_VERSION && poll->turns > 0 &&
           poll->oldest_toi <= poll->frontier.toi;
}

void poll_write(struct writer *writer, const struct poll *poll)
{
    write_uint(writer, POLL_VERSION, 1);
    write_uint(writer,
               poll->expecting * POLL_EXPECTING | poll->roll_call * POLL_ROLL_CALL |
                   poll->spread * POLL_SPREAD | poll->final * POLL_FINAL,
               1);
    write_uint(writer, poll->number, 4);
    write_uint(writer, poll->interval, 4);
    write_uint(writer, poll->turns, 3);
    write_uint(writer, poll->heartbeat, 4);
    write_uint(writer, poll->oldest_toi, TOI_WIDTH);
    write_uint(writer, poll->frontier.toi, TOI_WIDTH);
    write_uint(writer, poll->frontier.block, 4);
    write_uint(writer, poll->acks.size / POLL_ACK_SIZE, 1);
    write_bytes(writer, poll->acks.data, poll->acks.size);
    if (!poll->priority_toi && !poll->deferral && !poll->limiter)
        return;
    write_uint(writer, poll->priority_toi, TOI_WIDTH);
    write_uint(writer, poll->deferred_toi, TOI_WIDTH);
    write_uint(writer, poll->deferral, 1);
    write_uint(writer, poll->limiter, 4);
}

/* Release 1.0 has no such record, but its uptime is a clock too. */
static void read_timing(struct report *report, struct reader *reader)
{
    struct reader record = *reader;
    report->timed = record.left >= NEED_SIZE && read_uint(&record, 1) == KIND_TIMING;
    if (report->timed) {
        report->poll_arrival = read_uint(&record, 6);
        report->counted_poll = (uint32_t)read_uint(&record, 4);
        read_span(reader, NEED_SIZE);
        return;
    }
    uint64_t written = (report->uptime + UINT64_C(1)) * MILLISECOND;
    report->poll_arrival =
        report->uptime < UINT32_MAX ? written - min64(report->hold, written) : NEVER;
    report->counted_poll = report->poll;
}

bool report_read(struct report *report, struct span bytes)
{
    struct reader reader = reader_of(bytes);
    uint64_t version = read_uint(&reader, 1);
    uint64_t flags = read_uint(&reader, 1);
    report->final = flags & REPORT_FINAL;
    report->busy = flags & REPORT_BUSY;
    report->tsi = read_uint(&reader, 6);
    report->incarnation = (uint32_t)read_uint(&reader, 4);
    report->id = read_uint(&reader, 8);
    report->number = (uint32_t)read_uint(&reader, 4);
    report->directory_id = (uint32_t)read_uint(&reader, 4);
    report->uptime = (uint32_t)read_uint(&reader, 4);
    report->poll = (uint32_t)read_uint(&reader, 4);
    report->hold = (uint32_t)read_uint(&reader, 4);
    report->received = (uint32_t)read_uint(&reader, 4);
    report->lost = (uint32_t)read_uint(&reader, 4);
    report->lost_in_outages = (uint32_t)read_uint(&reader, 4);
    report->overflowed = (uint32_t)read_uint(&reader, 4);
    report->progress = (uint32_t)read_uint(&reader, 4);
    report->backlog = (uint8_t)read_uint(&reader, 1);
    report->burst = (uint8_t)read_uint(&reader, 1);
    report->settled_toi = read_uint(&reader, TOI_WIDTH);
    report->failed_toi = read_uint(&reader, TOI_WIDTH);
    struct span name = read_span(&reader, read_uint(&reader, 1));
    read_timing(report, &reader);
    report->needs = read_span(&reader, reader.left);
    if (reader.overrun || version != REPORT_VERSION || bytes.size > REPORT_MAX_SIZE ||
        name.size > REPORT_MAX_NAME || report->needs.size % NEED_SIZE)
        return false;

    memcpy(report->name, name.data, name.size);
    report->name[name.size] = '\0';
    return true;
}

void report_write(struct writer *writer, const struct report *report)
{
    write_uint(writer, REPORT_VERSION, 1);
    write_uint(writer, report->final * REPORT_FINAL | report->busy * REPORT_BUSY, 1);
    write_uint(writer, report->tsi, 6);
    write_uint(writer, report->incarnation, 4);
    write_uint(writer, report->id, 8);
    write_uint(writer, report->number, 4);
    write_uint(writer, report->directory_id, 4);
    write_uint(writer, report->uptime, 4);
    write_uint(writer, report->poll, 4);
    write_uint(writer, report->hold, 4);
    write_uint(writer, report->received, 4);
    write_uint(writer, report->lost, 4);
    write_uint(writer, report->lost_in_outages, 4);
    write_uint(writer, report->overflowed, 4);
    write_uint(writer, report->progress, 4);
    write_uint(writer, report->backlog, 1);
    write_uint(writer, report->burst, 1);
    write_uint(writer, report->settled_toi, TOI_WIDTH);
    write_uint(writer, report->failed_toi, TOI_WIDTH);
    write_uint(writer, strlen(report->name), 1);
    write_bytes(writer, report->name, strlen(report->name));
    if (!report->timed)
        return;
    write_uint(writer, KIND_TIMING, 1);
    write_uint(writer, report->poll_arrival, 6);
    write_uint(writer, report->counted_poll, 4);
    write_uint(writer, 0, 4);
}

bool need_read(struct reader *reader, struct need *need)
{
    while (reader->left >= NEED_SIZE) {
        uint64_t kind = read_uint(reader, 1);
        need->id = read_uint(reader, TOI_WIDTH);
        need->block = (uint32_t)read_uint(reader, 4);
        need->blocks = (uint16_t)read_uint(reader, 2);
        need->count = (uint16_t)read_uint(reader, 2);
        if (kind <= NEED_FDT_SYMBOLS) {
            need->kind = (enum need_kind)kind;
            return true;
        }
    }
    return false;
}

void need_write(struct writer *writer, const struct need *need)
{
    write_uint(writer, need->kind, 1);
    write_uint(writer, need->id, TOI_WIDTH);
    write_uint(writer, need->block, 4);
    write_uint(writer, need->blocks, 2);
    write_uint(writer, need->count, 2);
}
