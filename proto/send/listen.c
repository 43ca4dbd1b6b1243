/* What the sender does with a receiver's report. */
#include "proto/send/state.h"

/* A receiver that loses more than this must not hold up the others. */
#define MOST_LOSS_TO_KEEP_UP 0.4

enum {
    MOST_REPORTED_BURST = 128,
    MOST_BLOCKS_A_REPORT = 4096,
    LEAST_ABSENCE = 256, /* datagrams */
    FEW_SYMBOLS = 8,
};

static bool read_report(struct sender *sender, struct report *report, uint8_t *datagram,
                        size_t size)
{
    struct span plain = {datagram, size};
    if (sender->config.seal &&
        seal_open(sender->config.seal, datagram, size, &plain) != SEAL_OPENED)
        return false;
    return report_read(report, plain) && report->tsi == sender->header.tsi &&
           report->run == sender->header.run && report->settled_toi <= sender->next_toi &&
           (!report->final || (sender->files_ended && report->settled_toi == sender->next_toi));
}

static void raise_burst(struct sender *sender, const struct report *report, uint64_t now)
{
    uint32_t burst = (uint32_t)min64(report->burst, MOST_REPORTED_BURST);
    if (burst <= sender->announcer.burst)
        return;
    sender->announcer.burst = burst;
    sender->burst_raised_at = now;
    sender->host.notice(sender->host.context,
                        &(struct notice){.kind = NOTICE_INP_RAISED, .count = burst});
}

/* What went by before a receiver joined, or during an outage, is for catching up. */
static void note_absence(const struct sender *sender, struct peer *peer)
{
    const struct report *report = &peer->report;
    uint32_t missed =
        (uint32_t)peer->path.poll.sequence - report->received - report->lost + report->blacked_out;
    if (serial_after(missed, peer->missed + LEAST_ABSENCE))
        peer->back_at = sender->schedule.frontier;
    peer->missed = missed;
}

static enum priority priority_of(const struct sender *sender, const struct peer *peer,
                                 const struct request *request)
{
    const struct standing *standing = &sender->audience.standing;
    if (standing->receiving + standing->absent <= 1 && sender->config.tuning.loss == 0)
        return PRIORITY_URGENT;
    uint64_t toi = request->object->tois.first;
    bool missed = toi < peer->back_at.toi ||
                  (toi == peer->back_at.toi && request->block < peer->back_at.block);
    bool behind = missed || request->loss > MOST_LOSS_TO_KEEP_UP ||
                  request->lacking > object_k(request->object, request->block) / 2 + FEW_SYMBOLS;
    return behind ? PRIORITY_DEFERRED : PRIORITY_URGENT;
}

/* Returns the number of blocks that it has looked at. */
static uint32_t answer_symbols(struct sender *sender, const struct peer *peer,
                               const struct need *need, struct request request)
{
    struct object *object = deque_find(&sender->objects, need->id);
    struct position frontier = sender->schedule.frontier;
    if (!object || object->tois.first > frontier.toi)
        return 1;
    if (object->entry.withdrawn) {
        struct need entry = {.kind = NEED_ENTRIES, .id = need->id, .count = 1};
        announcer_request(&sender->announcer, &entry, request.sequence);
        return 1;
    }

    uint64_t sent = object->tois.first < frontier.toi ? object_blocks(object) : frontier.block;
    uint64_t end = min64(need->block + min64(need->blocks, MOST_BLOCKS_A_REPORT), sent);
    request.object = object;
    request.lacking = need->count;
    for (request.block = need->block; request.block < end; request.block++)
        repair_request(&sender->schedule.repair, priority_of(sender, peer, &request), &request);
    sender->must_plan = true;
    return need->blocks;
}

static void answer_needs(struct sender *sender, const struct peer *peer,
                         const struct report *report)
{
    uint64_t sequence = peer->path.poll.sequence;
    struct request request = {
        .loss = peer_steady_loss(peer),
        .sequence = sequence,
        .link_idle = schedule_pass_is_idle(&sender->schedule),
    };
    struct reader reader = reader_of(report->needs);
    struct need need;
    for (uint32_t blocks = 0; blocks < MOST_BLOCKS_A_REPORT && need_read(&reader, &need);) {
        if (need.kind == NEED_SYMBOLS)
            blocks += answer_symbols(sender, peer, &need, request);
        else
            announcer_request(&sender->announcer, &need, sequence);
    }
}

void sender_input(struct sender *sender, uint64_t arrival, const struct address *from,
                  uint8_t *datagram, size_t size)
{
    struct report report;
    const struct poll_record *poll = read_report(sender, &report, datagram, size)
                                         ? poller_recall(&sender->poller, report.poll)
                                         : NULL;
    struct interval retired = {sender->announcer.first_toi, catalog_oldest_toi(sender)};
    struct peer *peer =
        poll ? audience_hear(&sender->audience, &report, from, retired, arrival) : NULL;
    sender->counters[peer ? COUNT_REPORTS_RECEIVED : COUNT_REPORTS_DROPPED]++;
    if (!peer)
        return;

    poller_acknowledge(&sender->poller, &report);
    path_measure(&peer->path, poll, max64(arrival - min64(arrival, poll->time + report.hold), 1));
    bool newcomer = !sender->audience.standing.receiving;
    if (report.final || (newcomer && peer->state == PEER_RECEIVING))
        poller_hurry(&sender->poller);
    if (peer->state != PEER_RECEIVING)
        return;

    if (!sender->config.tuning.rate) {
        bool strained = rate_report(&sender->control, &peer->path, &report, arrival);
        if (!strained && sender->control.rate > sender->control.floor)
            peer->strained_since = 0;
        else if (strained && !peer->strained_since)
            peer->strained_since = arrival;
    }
    raise_burst(sender, &report, arrival);
    note_absence(sender, peer);
    answer_needs(sender, peer, &report);
}
