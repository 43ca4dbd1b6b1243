#include "proto/receive/reporter.h"

#include <assert.h>
#include <stdlib.h>

#include "proto/receive/loss_counter.h"

/* Reports grow rare if they go unanswered for longer than loss would explain. */
#define PATIENCE (2 * SECOND)
#define MAX_BACK_OFF (2 * SECOND)

/* How long a confirmation is repeated: if the sender has ever answered, and if not. */
#define LINGER (5 * SECOND)
#define LINGER_UNHEARD (2 * SECOND)
#define MAX_WAIT_FOR_TURNS (300 * SECOND)

enum {
    CREDIT_DIVISOR = 4,
    MAX_MISSED_TURNS = 3,
    FREE_TRIES = 3,
    TRIES_TO_CONFIRM = 8,
    LAST_COPIES = 3,
};

struct reporter {
    const struct receiver_env *env;
    const struct session_id *session;
    struct reporter_summary summary;
    uint64_t poll_arrival;

    struct loss_counter loss;
    uint32_t overflowed;
    bool just_overflowed;

    uint32_t number; /* of the next report */
    uint64_t last_sent;
    unsigned unanswered; /* reports since one was acknowledged */
    uint64_t unanswered_since;
    uint64_t credit; /* bytes that it may send until it is heard */

    /* What was last told, in reports from this number on. */
    struct standing told;
    uint32_t told_from;
    uint64_t final_since;
};

struct reporter *reporter_new(const struct receiver_env *env, const struct session_id *session)
{
    /* The sender may remember this receiver from before an outage, and drop old numbers. */
    uint32_t number = (uint32_t)env->counters[COUNT_REPORTS_SENT];
    struct reporter *reporter = malloc(sizeof *reporter);
    if (reporter)
        *reporter = (struct reporter){env, session, .summary.due = NEVER, .number = number,
                                      .told_from = number};
    return reporter;
}

const struct reporter_summary *reporter_summary(const struct reporter *reporter)
{
    return &reporter->summary;
}

/* Listening */

void reporter_count_packet(struct reporter *reporter, uint32_t sequence, size_t size)
{
    const struct receiver_env *env = reporter->env;
    loss_counter_add(&reporter->loss, sequence, env->config.seal, env->now);
    reporter->summary.packets++;
    reporter->credit += size / CREDIT_DIVISOR;
}

void reporter_count_overflow(struct reporter *reporter, uint64_t dropped)
{
    reporter->overflowed += (uint32_t)dropped;
    reporter->just_overflowed = true;
}

static void count_loss(struct reporter *reporter, uint32_t poll, uint32_t sequence)
{
    loss_counter_settle(&reporter->loss, poll, sequence, reporter->env->now);
    reporter->env->counters[COUNT_PACKETS_LOST] += reporter->loss.lost - reporter->summary.lost;
    reporter->summary.lost = reporter->loss.lost;
}

static void take_acks(struct reporter *reporter, struct span acks)
{
    uint32_t latest = report_ack(reporter->env->id, reporter->number - 1);
    for (struct reader reader = reader_of(acks); reader.left && reporter->last_sent;) {
        uint32_t ack = (uint32_t)read_uint(&reader, POLL_ACK_SIZE);
        if (ack >> 8 != latest >> 8)
            continue;
        reporter->summary.heard = true;
        reporter->unanswered = 0;
        if ((uint8_t)(latest - ack) < reporter->number - reporter->told_from)
            reporter->summary.acknowledged = true;
    }
}

static bool is_limiter(const struct reporter *reporter, const struct poll *poll)
{
    return poll->limiter && poll->limiter == (uint32_t)reporter->env->id;
}

/* A turn whose poll was lost is taken with the next. */
static bool has_turn(const struct reporter *reporter, const struct poll *poll)
{
    assert(poll->turns > 0);
    if (is_limiter(reporter, poll))
        return true;
    uint64_t polls = reporter->summary.polled ? poll->number - reporter->summary.poll.number : 1;
    return (poll->number + (reporter->env->id >> 32)) % poll->turns <
           min64(polls, MAX_MISSED_TURNS);
}

/* Without a seal the polls may step back, since a forged one may have run ahead. */
void reporter_take_poll(struct reporter *reporter, const struct poll *poll, uint32_t sequence)
{
    struct reporter_summary *summary = &reporter->summary;
    uint64_t now = reporter->env->now;
    if (summary->polled && !serial_after(poll->number, summary->poll.number) &&
        (now <= reporter->poll_arrival + MAX_REORDERING || reporter->env->config.seal))
        return;

    take_acks(reporter, poll->acks);
    uint64_t delay = random_next(reporter->env->random) % (min64(poll->interval, SECOND) + 1);
    if (summary->due == NEVER && has_turn(reporter, poll))
        summary->due = now + (poll->spread && !is_limiter(reporter, poll) ? delay : 0);
    count_loss(reporter, poll->number, sequence);
    summary->polled = true;
    summary->poll = *poll;
    summary->poll.acks = (struct span){0};
    reporter->poll_arrival = now;
}

/* Speaking */

void reporter_update(struct reporter *reporter, struct standing standing)
{
    struct reporter_summary *summary = &reporter->summary;
    const struct standing *told = &reporter->told;
    if (standing.settled_toi == told->settled_toi && standing.complete == told->complete &&
        standing.final == told->final && standing.changes == told->changes &&
        standing.quit == told->quit)
        return;
    if (standing.complete) {
        reporter->final_since = reporter->env->now;
        reporter->unanswered = 0;

        /* In a small group the end need not wait for a poll. */
        if (summary->polled && summary->poll.turns == 1 && !summary->poll.spread)
            summary->due = reporter->env->now;
    }
    reporter->told = standing;
    reporter->told_from = reporter->number;
    reporter->summary.acknowledged = false;
}

static size_t room_of(const struct reporter *reporter)
{
    return reporter->summary.heard ? REPORT_MAX_SIZE : min64(reporter->credit, REPORT_MAX_SIZE);
}

size_t reporter_take_turn(struct reporter *reporter)
{
    uint64_t now = reporter->env->now;
    if (now < reporter->summary.due)
        return 0;
    reporter->summary.due = NEVER;
    bool is_patient = reporter->summary.heard && now < reporter->unanswered_since + PATIENCE;
    if (reporter->unanswered > FREE_TRIES && !is_patient) {
        uint64_t back_off = MILLISECOND << min64(reporter->unanswered - FREE_TRIES, 16);
        if (now < reporter->last_sent + min64(back_off, MAX_BACK_OFF))
            return 0;
    }
    return room_of(reporter);
}

/* Whether a report without needs is worth sending. */
static bool has_news(const struct reporter *reporter)
{
    const struct poll *poll = &reporter->summary.poll;
    if (!reporter->summary.acknowledged)
        return true;
    uint64_t heartbeat_at = reporter->last_sent + poll->heartbeat * MILLISECOND;
    return !reporter->told.final && (poll->roll_call || reporter->env->now >= heartbeat_at);
}

static void describe(const struct reporter *reporter, struct report *report)
{
    const struct receiver_env *env = reporter->env;
    uint64_t uptime = env->now - min64(env->config.started, env->now);
    report->tsi = reporter->session->tsi;
    report->id = env->id;
    report->directory_id = env->config.directory_id;
    report->uptime = (uint32_t)min64(uptime / MILLISECOND, UINT32_MAX);
    report->backlog = env->backlog;
    memcpy(report->name, env->config.name, strnlen(env->config.name, REPORT_MAX_NAME));

    report->number = reporter->number;
    report->final = reporter->told.final;
    report->settled_toi = reporter->told.settled_toi;
    report->poll = reporter->summary.poll.number;
    report->hold = (uint32_t)min64(env->now - min64(env->now, reporter->poll_arrival), UINT32_MAX);

    /* A newcomer has little room, and the sender wants these only while it steers its rate. */
    const struct loss_counter *loss = &reporter->loss;
    report->timed = reporter->summary.heard && reporter->summary.poll.roll_call;
    report->poll_arrival =
        reporter->poll_arrival - min64(env->config.started, reporter->poll_arrival);
    report->counted_poll = loss->settled.poll;

    report->received = (uint32_t)loss->settled.received;
    report->lost = (uint32_t)loss->lost;
    report->lost_in_outages = (uint32_t)min64(loss->lost_in_outages, loss->lost);
    report->overflowed = reporter->overflowed;
    report->burst = reporter->just_overflowed ? 0 : loss_counter_burst(loss);
}

void reporter_send(struct reporter *reporter, struct report *report,
                   const struct statement *statement, size_t room,
                   void (*write_needs)(void *context, struct need_list *list), void *context)
{
    const struct receiver_env *env = reporter->env;
    struct seal *seal = env->config.seal;
    uint8_t datagram[REPORT_MAX_SIZE + SEAL_OVERHEAD];
    assert(room <= REPORT_MAX_SIZE);
    struct writer writer = writer_of(datagram + (seal ? SEAL_HEADER_SIZE : 0), room);
    describe(reporter, report);
    report_write(&writer, report);
    statement_write(&writer, statement);
    if (writer.overrun)
        return;
    size_t bare = writer.size;
    if (write_needs)
        write_needs(context, &(struct need_list){.writer = &writer});
    if (writer.size == bare && !has_news(reporter))
        return;

    size_t size = seal ? seal_close(seal, datagram, writer.size) : writer.size;
    env->host.send(env->host.context, &reporter->session->source, (struct span){datagram, size});
    env->counters[COUNT_REPORTS_SENT]++;
    reporter->number++;
    if (!reporter->unanswered++)
        reporter->unanswered_since = env->now;
    reporter->last_sent = max64(env->now, 1);
    reporter->credit -= min64(reporter->credit, size);
    loss_counter_forget_burst(&reporter->loss);
    reporter->just_overflowed = false;
}

void reporter_send_last(struct reporter *reporter, struct report *report,
                        struct statement *statement)
{
    /* Without marks the report is smaller, and claims no more. */
    if (room_of(reporter) < REPORT_MAX_SIZE / 4 + statement->count * NEED_SIZE)
        statement->count = 0;

    /* A crowd ends all at once, and its confirmations have had their turns. */
    const struct reporter_summary *summary = &reporter->summary;
    int copies = !summary->poll.spread ? LAST_COPIES : !reporter->told.final;
    for (int i = 0; i < copies && summary->polled && !summary->acknowledged; i++)
        reporter_send(reporter, report, statement, room_of(reporter), NULL, NULL);
}

uint64_t reporter_leave_at(const struct reporter *reporter)
{
    const struct reporter_summary *summary = &reporter->summary;

    /* A short session can be over before its first poll has come. */
    if (!summary->polled)
        return reporter->final_since + LINGER_UNHEARD / 8;
    if (reporter->summary.acknowledged || !(summary->heard || summary->poll.expecting))
        return 0;
    uint64_t linger = summary->heard ? LINGER : LINGER_UNHEARD;
    if (reporter->number - reporter->told_from >= TRIES_TO_CONFIRM)
        return reporter->final_since + linger;
    return clamp64(reporter->poll_arrival + linger, reporter->final_since + linger,
                   reporter->final_since + MAX_WAIT_FOR_TURNS);
}
