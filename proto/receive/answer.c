#include "proto/receive/state.h"

#define CROWDED_PAUSE (5 * SECOND)

enum {
    MOST_BLOCKS = 4096, /* that one report asks for, or looks at in one file */
    TRIES_FOR_PIECES = 3,
};

struct list {
    struct writer *writer;
    uint32_t blocks;
};

static bool add(struct list *list, struct need need)
{
    if (list->writer->room - list->writer->size < NEED_SIZE || list->blocks >= MOST_BLOCKS)
        return false;
    need_write(list->writer, &need);
    list->blocks += need.blocks;
    return true;
}

static uint16_t clip(uint64_t count)
{
    return (uint16_t)min64(count, NEED_MAX_COUNT);
}

/* Returns whether the missing pieces may well be all that is missing. */
static bool ask_for_pieces(struct list *list, const struct session *session)
{
    bool hopeful = false;
    for (size_t i = 0; i < session->assemblies.count; i++) {
        struct assembly *assembly = deque_at(&session->assemblies, i);
        if (assembly->asked < TRIES_FOR_PIECES &&
            add(list, (struct need){NEED_PIECES, assembly->id,
                                    .count = clip(max64(assembly->lacking, 1))})) {
            assembly->asked++;
            hopeful = true;
        }
    }
    return hopeful;
}

static void ask_for_entries(struct list *list, const struct session *session)
{
    const struct poll *poll = &session->reporter.poll;
    bool inside = poll->frontier.block || (session->holding.size && !session->must_replay);
    uint64_t end = poll->frontier.toi + (inside && !poll->final);
    uint64_t toi = poll->oldest_toi;
    for (size_t i = deque_search(&session->known, toi); toi < end; i++) {
        const struct interval *known = deque_at(&session->known, i);
        uint64_t gap_end = known ? min64(known->first, end) : end;
        if (toi < gap_end &&
            !add(list, (struct need){NEED_ENTRIES, toi, .count = clip(gap_end - toi)}))
            return;
        toi = known ? known->end : end;
    }
    if (poll->final && !session->end_toi)
        add(list, (struct need){NEED_ENTRIES, poll->frontier.toi, .count = 1});
}

/* Returns the block at which the list was full, or `end`. */
static uint32_t ask_for_symbols(struct list *list, const struct binding *binding, uint32_t block,
                                uint32_t end)
{
    while (block < end) {
        uint16_t count = clip(collect_lacking(binding->transfer, block));
        uint16_t blocks = 1;
        while (count && block + blocks < end && list->blocks + blocks < MOST_BLOCKS &&
               clip(collect_lacking(binding->transfer, block + blocks)) == count)
            blocks++;
        if (count &&
            !add(list, (struct need){NEED_SYMBOLS, binding->tois.first, block, blocks, count}))
            break;
        block += blocks;
    }
    return block;
}

/* Returns where the list was full, or a position of zeros. */
static struct position ask_for_files(struct list *list, const struct session *session,
                                     struct position from)
{
    struct position frontier = session->reporter.poll.frontier;
    for (size_t i = deque_search(&session->bindings, from.toi);; i++) {
        const struct binding *binding = deque_at(&session->bindings, i);
        if (!binding || binding->tois.first > frontier.toi)
            return (struct position){0};
        const struct transfer *transfer = binding->transfer;
        uint64_t toi = binding->tois.first;
        if (transfer->state != TRANSFER_RECEIVING)
            continue;

        uint32_t blocks = transfer->entry.oti.partition.blocks;
        uint32_t end = toi < frontier.toi ? blocks : (uint32_t)min64(frontier.block, blocks);
        uint32_t first =
            (uint32_t)max64(transfer->first_unfinished, toi == from.toi ? from.block : 0);
        uint32_t reached = ask_for_symbols(list, binding, first, end);
        if (reached < end)
            return (struct position){toi, reached};
        if (!transfer->unfinished && transfer->entry.digest == DIGEST_FOLLOWS && toi < frontier.toi)
            add(list, (struct need){NEED_ENTRIES, toi, .count = 1});
    }
}

/* A sender repeats an announcement only so often, so none is asked for in vain. */
static bool has_room_for_entries(const struct session *session)
{
    return !session->crowd || session->bindings.count <= session->crowd / 4 * 3 ||
           session->receiver->now >= session->crowded_at + CROWDED_PAUSE;
}

/* As many as fit, going on where the last report left off. */
static void write_needs(struct session *session, struct writer *writer)
{
    struct list list = {.writer = writer};
    if (has_room_for_entries(session) && !ask_for_pieces(&list, session))
        ask_for_entries(&list, session);

    /* Symbols that are here, and wait for storage, must not be asked for again. */
    if (!session->must_replay)
        session->reporter.resume_at = ask_for_files(&list, session, session->reporter.resume_at);
}

static uint32_t uptime_of(const struct receiver *receiver)
{
    uint64_t uptime = receiver->now - min64(receiver->config.started, receiver->now);
    return (uint32_t)min64(uptime / MILLISECOND, UINT32_MAX);
}

void answer_poll(struct session *session)
{
    struct receiver *receiver = session->receiver;
    struct reporter *reporter = &session->reporter;
    uint64_t settled_toi =
        session->first_toi ? objects_settled_toi(session) : reporter->poll.oldest_toi;
    reporter_update(reporter, settled_toi, objects_are_complete(session), receiver->now);
    size_t room = reporter_take_turn(reporter, receiver->now);
    if (!room || receiver->config.silent || (session->last_refusal && !session->accepted))
        return;

    struct report message = {
        .busy = session_is_working(session),
        .tsi = session->tsi,
        .run = session->run,
        .place = receiver->config.place,
        .uptime = uptime_of(receiver),
        .progress = (uint32_t)session->progress,
        .backlog = receiver->backlog,
        .failed_toi = session->failed_toi,
    };
    reporter_describe(reporter, &message, receiver->now);
    memcpy(message.name, receiver->config.name, strnlen(receiver->config.name, REPORT_MAX_NAME));

    uint8_t datagram[REPORT_MAX_SIZE + SEAL_OVERHEAD];
    struct seal *seal = receiver->config.seal;
    struct writer writer = writer_of(datagram + (seal ? SEAL_HEADER_SIZE : 0), room);
    report_write(&writer, &message);
    if (writer.overrun)
        return;
    size_t bare = writer.size;
    write_needs(session, &writer);
    if (writer.size == bare && !reporter_has_news(reporter, receiver->now))
        return;

    size_t size = seal ? seal_close(seal, datagram, writer.size) : writer.size;
    receiver->host.send(receiver->host.context, &session->source, (struct span){datagram, size});
    reporter_sent(reporter, size, receiver->now);
    receiver->counters[COUNT_REPORTS_SENT]++;
}
