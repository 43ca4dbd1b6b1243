#include <stdlib.h>

#include "proto/receive/state.h"

#define LONGEST_PAUSE (5 * SECOND)
#define SWEEP_INTERVAL SECOND
#define ENDING_SWEEP_INTERVAL (20 * MILLISECOND)

/* For packets that the closing one has overtaken. */
#define CLOSING_GRACE (100 * MILLISECOND)

/* Another sender gives no sign that a file is over, but that its packets stop. */
#define FOREIGN_FILE_OVER (2 * SECOND)

struct session *session_new(struct receiver *receiver, const struct address *source, uint64_t tsi)
{
    struct session *session = calloc(1, sizeof *session);
    if (!session || !deque_push(&receiver->sessions, session)) {
        free(session);
        return NULL;
    }
    session->receiver = receiver;
    session->source = *source;
    session->tsi = tsi;
    session->began = receiver->now;
    session->history.salt = receiver->by_path.salt;

    /* The sender may remember this receiver from before an outage, and drop old numbers. */
    reporter_init(&session->reporter, receiver->id,
                  (uint32_t)receiver->counters[COUNT_REPORTS_SENT]);
    return session;
}

static void release(struct session *session)
{
    session->receiver->held -= session->holding.size;
    holding_clear(&session->holding);
    announcement_clear(session);
}

void session_free(struct session *session)
{
    struct receiver *receiver = session->receiver;
    for (size_t i = 0; i < receiver->sessions.count; i++)
        if (deque_at(&receiver->sessions, i) == session)
            deque_remove(&receiver->sessions, i);
    if (receiver->latest == session)
        receiver->latest = NULL;
    release(session);
    objects_clear(session);
    entries_clear(session);
    free(session);
}

void session_tell(const struct session *session, struct notice notice)
{
    const struct receiver_host *host = &session->receiver->host;
    notice.address = &session->source;
    notice.tsi = session->tsi;
    if (!notice.name)
        notice.name = "";
    host->notice(host->context, &notice);
}

void session_advance(struct session *session)
{
    session->progress++;
    session->last_progress = session->receiver->now;
}

void session_take_poll(struct session *session, const struct packet *packet,
                       const struct poll *poll)
{
    struct receiver *receiver = session->receiver;
    if (poll->oldest_toi != session->reporter.poll.oldest_toi ||
        (poll->final && !session->reporter.poll.final))
        session->sweep_at = min64(session->sweep_at, receiver->now + ENDING_SWEEP_INTERVAL);
    receiver->counters[COUNT_PACKETS_LOST] += reporter_take_poll(
        &session->reporter, poll, packet->sequence, receiver->now, random_next(&receiver->random));
}

void session_end(struct session *session, const char *why)
{
    if (session->state != SESSION_ACTIVE)
        return;
    session->state = SESSION_ENDING;
    session->why_ended = why;
    session->ending_at = session->receiver->now;
    session->sweep_at = 0;
}

bool session_is_working(const struct session *session)
{
    if (session->must_replay && session->holding.size)
        return true;
    for (size_t i = 0; session->receiver->questions && i < session->bindings.count; i++) {
        const struct binding *binding = deque_at(&session->bindings, i);
        if (binding->transfer->questions)
            return true;
    }
    return false;
}

static void finish_next_in_order(struct session *session)
{
    const struct binding *first = deque_at(&session->bindings, 0);
    if (first && first->transfer->ordered && transfer_is_ready(first->transfer) &&
        (!session->first_toi || first->tois.first == objects_settled_toi(session)))
        transfer_finish(first->transfer);
}

static bool is_past_multicast(const struct session *session, const struct binding *binding)
{
    const struct reporter *reporter = &session->reporter;
    const struct transfer *transfer = binding->transfer;
    if (session->state != SESSION_ACTIVE || binding->tois.first < reporter->poll.oldest_toi)
        return true;
    if (!session->first_toi)
        return transfer->began &&
               session->receiver->now > transfer->last_symbol + FOREIGN_FILE_OVER;
    return binding->tois.first < reporter->poll.frontier.toi && !reporter->heard;
}

/* The oldest first, since the others may be waiting for it. */
static void retry(struct session *session)
{
    for (size_t i = 0; i < session->bindings.count; i++) {
        const struct binding *binding = deque_at(&session->bindings, i);
        struct transfer *transfer = binding->transfer;
        if (transfer->state == TRANSFER_RESTING && session->receiver->now >= transfer->retry_at &&
            !transfer_open(transfer))
            return;
    }
}

/* Retries, fetches and gives up what nobody will send again. Returns whether anything may yet be
 * finished without the sender. */
static bool sweep(struct session *session)
{
    uint64_t now = session->receiver->now;
    uint64_t oldest_toi = session->reporter.poll.oldest_toi;
    bool hopeful = false;
    session->sweep_at =
        now + (session->state == SESSION_ACTIVE ? SWEEP_INTERVAL : ENDING_SWEEP_INTERVAL);
    objects_miss_below(session, oldest_toi);

    for (size_t i = session->bindings.count; i-- > 0;) {
        struct binding *binding = deque_at(&session->bindings, i);
        struct transfer *transfer = binding ? binding->transfer : NULL;
        if (!transfer || session->must_replay)
            continue;
        if (fetch_is_possible(transfer) && is_past_multicast(session, binding)) {
            session->sweep_at = min64(session->sweep_at, fetch_when_due(transfer));
            hopeful = true;
        } else if (binding->tois.first < oldest_toi && !transfer->questions &&
                   !transfer_is_ready(transfer)) {
            objects_abandon(binding);
        }
    }
    if (session->state == SESSION_ACTIVE)
        retry(session);
    return hopeful;
}

/* A session that falls silent may be a sender that has been restarted: a later one can redeem it.
 */
static void conclude(struct session *session)
{
    struct receiver *receiver = session->receiver;
    bool success = !session->failures && !session->stream_open;
    bool redeemed = session->timed_out && session->last_heard < receiver->redeemed_until;
    if (session->accepted && !session->concluded && !redeemed) {
        if (session->progress || receiver->result == VERDICT_PENDING)
            receiver->result = success ? VERDICT_COMPLETE : VERDICT_INCOMPLETE;
        if (success && session->progress)
            receiver->redeemed_until = max64(receiver->redeemed_until, session->began);
        if (!success && !session->timed_out && (session->progress || receiver->input_ended))
            receiver->failed_for_good = true;
    }
    session->concluded = true;
}

static void wind_up(struct session *session)
{
    const struct interval *last = deque_at(&session->known, session->known.count - 1);
    uint64_t end_toi = max64(session->reporter.poll.frontier.toi, last ? last->end : 0);
    objects_miss_below(session, max64(end_toi, session->end_toi));
    while (session->bindings.count)
        objects_abandon(deque_at(&session->bindings, 0));
    if (session->stream_open && !session->failures)
        session_tell(session, (struct notice){NOTICE_FILE_INCOMPLETE, .name = "the stream",
                                              .why = "its end never came"});
    if (session->first_toi && !session->end_toi && !session->timed_out &&
        !session->receiver->input_ended && !session->failures) {
        session->why_ended = "the sender has closed it before the last file was announced";
        session->failures++;
    }
    if (session->accepted)
        session_tell(session, (struct notice){NOTICE_SESSION_ENDED, .why = session->why_ended});
    release(session);
    conclude(session);
    session->state = SESSION_ENDED;
}

/* An idle sender says when it will next be heard, which may be later than a short timeout. */
static uint64_t silent_from(const struct session *session)
{
    uint64_t pause = min64(session->reporter.poll.interval, LONGEST_PAUSE);
    return session->last_heard + pause + session->receiver->config.timeout;
}

static uint64_t tick_ending(struct session *session)
{
    const struct receiver *receiver = session->receiver;
    if (session_is_working(session))
        return NEVER;
    uint64_t quiet_at = session->ending_at + CLOSING_GRACE;
    if (session->bindings.count && receiver->now < quiet_at && !receiver->input_ended)
        return quiet_at;
    if (sweep(session))
        return session->sweep_at;
    wind_up(session);
    return receiver->now + 1;
}

static uint64_t tick_active(struct session *session)
{
    struct receiver *receiver = session->receiver;
    bool unsettled =
        session->bindings.count || objects_settled_toi(session) < session->reporter.poll.oldest_toi;
    if (unsettled && session->accepted && receiver->now >= session->sweep_at)
        sweep(session);
    answer_poll(session);

    uint64_t next = min64(session->reporter.due, silent_from(session));
    if (unsettled && session->accepted)
        next = min64(next, session->sweep_at);
    if (session->concluded || !objects_are_complete(session))
        return next;

    bool talks = session->checked && !receiver->config.silent;
    uint64_t leave_at = talks ? reporter_leave_at(&session->reporter) : 0;
    if (receiver->now < leave_at)
        return min64(next, leave_at);
    conclude(session);
    return next;
}

uint64_t session_tick(struct session *session)
{
    struct receiver *receiver = session->receiver;
    uint64_t silent_at = silent_from(session);
    if (session->state == SESSION_ENDED)
        return receiver->now >= silent_at ? 0 : silent_at;

    if (session->must_replay)
        data_replay(session);
    if (session->state == SESSION_ACTIVE && receiver->now >= silent_at) {
        session->timed_out = true;
        session_end(session, "it has fallen silent");
    }
    if (receiver->config.in_order && session->failures)
        session_end(session, "there is a gap that cannot be repaired");
    else
        finish_next_in_order(session);
    return session->state == SESSION_ACTIVE ? tick_active(session) : tick_ending(session);
}
