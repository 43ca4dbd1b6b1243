#include "proto/receive/reporter.h"

#include "proto/base.h"

#define LONGEST_BACK_OFF (2 * SECOND)

/* How long a confirmation is repeated: if the sender has ever answered, and if not. */
#define LINGER (5 * SECOND)
#define LINGER_UNHEARD (2 * SECOND)
#define LONGEST_WAIT_FOR_TURNS (300 * SECOND)

enum {
    CREDIT_DIVISOR = 4,
    MOST_MISSED_TURNS = 3,
    FREE_TRIES = 3,
    LONGEST_BURST = 255, /* anything longer is an outage */
    TRIES_TO_CONFIRM = 8,
};

void reporter_init(struct reporter *reporter, uint64_t id, uint32_t first_number)
{
    *reporter = (struct reporter){
        .id = id,
        .due = NEVER,
        .number = first_number,
        .told_from = first_number,
    };
}

void reporter_count(struct reporter *reporter, uint32_t sequence, size_t size)
{
    if (!reporter->packets++)
        reporter->poll_sequence = reporter->last_sequence = sequence - 1;
    uint32_t gap = sequence - reporter->last_sequence - 1;
    if (gap > reporter->burst && gap <= LONGEST_BURST)
        reporter->burst = gap;
    else if (gap > LONGEST_BURST && gap <= INT32_MAX)
        reporter->blacked_out += gap;
    reporter->last_sequence = sequence;
    reporter->credit += size / CREDIT_DIVISOR;
}

static void take_acks(struct reporter *reporter, struct span acks)
{
    uint32_t latest = report_ack(reporter->id, reporter->number - 1);
    for (struct reader reader = reader_of(acks); reader.left && reporter->last_sent;) {
        uint32_t ack = (uint32_t)read_uint(&reader, POLL_ACK_SIZE);
        if (ack >> 8 != latest >> 8)
            continue;
        reporter->heard = true;
        reporter->unanswered = 0;
        if ((uint8_t)(latest - ack) < reporter->number - reporter->told_from)
            reporter->acknowledged = true;
    }
}

/* A turn whose poll was lost is taken with the next. */
static bool has_turn(const struct reporter *reporter, const struct poll *poll)
{
    uint64_t polls = reporter->polled ? poll->number - reporter->poll.number : 1;
    return (poll->number + (reporter->id >> 32)) % poll->turns < min64(polls, MOST_MISSED_TURNS);
}

uint64_t reporter_take_poll(struct reporter *reporter, const struct poll *poll, uint32_t sequence,
                            uint64_t arrival, uint64_t random)
{
    take_acks(reporter, poll->acks);
    if (reporter->due == NEVER && has_turn(reporter, poll))
        reporter->due = arrival + (poll->spread ? random % (min64(poll->interval, SECOND) + 1) : 0);

    if (serial_after(sequence, reporter->poll_sequence))
        reporter->expected += sequence - reporter->poll_sequence;
    reporter->received = reporter->packets;
    uint64_t lost = reporter->expected - min64(reporter->expected, reporter->received);
    uint64_t newly_lost = lost - min64(lost, reporter->lost);
    reporter->lost += newly_lost;

    reporter->polled = true;
    reporter->poll = *poll;
    reporter->poll.acks = (struct span){0};
    reporter->poll_sequence = sequence;
    reporter->poll_arrival = arrival;
    return newly_lost;
}

void reporter_update(struct reporter *reporter, uint64_t settled_toi, bool final, uint64_t now)
{
    if (settled_toi == reporter->told_toi && final == reporter->told_final)
        return;
    if (final && !reporter->told_final) {
        reporter->final_since = now;
        reporter->unanswered = 0;

        /* In a small group the end need not wait for a poll. */
        if (reporter->polled && reporter->poll.turns == 1 && !reporter->poll.spread)
            reporter->due = now;
    }
    reporter->told_toi = settled_toi;
    reporter->told_final = final;
    reporter->told_from = reporter->number;
    reporter->acknowledged = false;
}

size_t reporter_take_turn(struct reporter *reporter, uint64_t now)
{
    if (now < reporter->due)
        return 0;
    reporter->due = NEVER;
    if (reporter->unanswered > FREE_TRIES) {
        uint64_t back_off = MILLISECOND << min64(reporter->unanswered - FREE_TRIES, 16);
        if (now < reporter->last_sent + min64(back_off, LONGEST_BACK_OFF))
            return 0;
    }
    return reporter->heard ? REPORT_MAX_SIZE : min64(reporter->credit, REPORT_MAX_SIZE);
}

bool reporter_has_news(const struct reporter *reporter, uint64_t now)
{
    if (!reporter->acknowledged)
        return true;
    uint64_t heartbeat = reporter->poll.heartbeat * MILLISECOND;
    return !reporter->told_final &&
           (reporter->poll.roll_call || now >= reporter->last_sent + heartbeat);
}

void reporter_describe(const struct reporter *reporter, struct report *report, uint64_t now)
{
    report->id = reporter->id;
    report->number = reporter->number;
    report->final = reporter->told_final;
    report->settled_toi = reporter->told_toi;
    report->poll = reporter->poll.number;
    report->hold = (uint32_t)min64(now - min64(now, reporter->poll_arrival), UINT32_MAX);
    report->received = (uint32_t)reporter->received;
    report->lost = (uint32_t)reporter->lost;
    report->blacked_out = (uint32_t)min64(reporter->blacked_out, reporter->lost);
    report->overflowed = reporter->overflowed;
    report->burst = reporter->just_overflowed ? 0 : (uint8_t)reporter->burst;
}

void reporter_sent(struct reporter *reporter, size_t size, uint64_t now)
{
    reporter->number++;
    reporter->unanswered++;
    reporter->last_sent = max64(now, 1);
    reporter->credit -= min64(reporter->credit, size);
    reporter->burst = 0;
    reporter->just_overflowed = false;
}

uint64_t reporter_leave_at(const struct reporter *reporter)
{
    /* A short session can be over before its first poll has come. */
    if (!reporter->polled)
        return reporter->final_since + LINGER_UNHEARD / 8;
    if (reporter->acknowledged || !(reporter->heard || reporter->poll.expecting))
        return 0;
    uint64_t linger = reporter->heard ? LINGER : LINGER_UNHEARD;
    if (reporter->number - reporter->told_from >= TRIES_TO_CONFIRM)
        return reporter->final_since + linger;
    return clamp64(reporter->poll_arrival + linger, reporter->final_since + linger,
                   reporter->final_since + LONGEST_WAIT_FOR_TURNS);
}
