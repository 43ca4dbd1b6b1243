#include "proto/send/poller.h"

#include <assert.h>
#include <math.h>

#include "proto/base.h"

#define MIN_INTERVAL (2 * MILLISECOND)
#define MIN_STEADY_INTERVAL (5 * MILLISECOND)
#define MAX_INTERVAL (100 * MILLISECOND)
#define DORMANT_INTERVAL (5 * SECOND)
#define COUNTING_TIME (100 * MILLISECOND)
#define FIRST_GUESS 16384.0

/* Reports may take this share of the rate, at their usual size. */
#define FEEDBACK_SHARE 0.01
#define REPORT_BITS (140.0 * 8)
#define MIN_REPORTS 100.0 /* a second */
#define MAX_REPORTS 2000.0

enum {
    DATAGRAMS_A_POLL = 256,
    STEERING_DATAGRAMS_A_POLL = 64,
    EAGER_DATAGRAMS_A_POLL = 8,
    SMALL_GROUP = 8, /* may all answer every poll, and at once */
    FEW_TURNS = 4,
    HEARTBEATS = 6, /* in a timeout */
    MAX_TURNS = 1 << 23,
};

double poll_rate_since(const struct poll_record *poll, const struct poll_record *earlier)
{
    double busy = (double)(poll->time - earlier->time) - (double)(poll->idle - earlier->idle);
    return (double)(poll->bytes - earlier->bytes) * 8 * SECOND / fmax(busy, 1);
}

void poller_init(struct poller *poller, uint64_t now, bool crowd_known, size_t room)
{
    *poller = (struct poller){
        .due = now,
        .interval = MIN_INTERVAL,
        .turns = 1,
        .guess = crowd_known ? 0 : FIRST_GUESS,
        .counted_since = now,
        .max_acks =
            min64((room - POLL_BASE_SIZE - POLL_TRAILER_SIZE) / POLL_ACK_SIZE, POLL_MAX_ACKS),
    };
}

void poller_acknowledge(struct poller *poller, const struct report *report)
{
    poller->heard++;
    if (poller->ack_count == poller->max_acks)
        return;
    struct writer writer =
        writer_of(poller->acks + poller->ack_count++ * POLL_ACK_SIZE, POLL_ACK_SIZE);
    write_uint(&writer, report_ack(report->id, report->number), POLL_ACK_SIZE);
}

/* A crowd is not hurried: more polls would only share out the same number of reports. */
void poller_hurry(struct poller *poller)
{
    if (poller->turns > FEW_TURNS && poller->interval <= MAX_INTERVAL)
        return;
    poller->interval = MIN_INTERVAL;
    poller->due = min64(poller->due, poller->last_sent + MIN_INTERVAL);
}

static uint64_t interval_for(const struct poller *poller, const struct poll_conditions *conditions)
{
    if (conditions->dormant && !poller_is_probing(poller))
        return clamp64(conditions->timeout / HEARTBEATS, MAX_INTERVAL, DORMANT_INTERVAL);
    uint64_t datagram_time = conditions->datagram_size * 8 * SECOND / conditions->rate;
    if (conditions->eager && poller->turns == 1)
        return clamp64(EAGER_DATAGRAMS_A_POLL * datagram_time, MIN_INTERVAL, MAX_INTERVAL);

    /* On a very slow link the polls themselves must stay a small part. */
    uint64_t datagrams =
        conditions->steering && poller->turns == 1 ? STEERING_DATAGRAMS_A_POLL : DATAGRAMS_A_POLL;
    return max64(clamp64(datagrams * datagram_time, MIN_STEADY_INTERVAL, MAX_INTERVAL),
                 4 * datagram_time);
}

static double replies_for(const struct poller *poller, const struct poll_conditions *conditions)
{
    double affordable = FEEDBACK_SHARE * (double)conditions->rate / REPORT_BITS;
    double per_second = fmin(fmax(affordable, MIN_REPORTS), MAX_REPORTS);
    double replies = fmax(per_second * (double)poller->interval / SECOND, SMALL_GROUP);
    return fmin(replies, 0.75 * (double)poller->max_acks);
}

static void correct_guess(struct poller *poller, uint64_t now, double replies)
{
    if (now < poller->counted_since + COUNTING_TIME || !poller->invited)
        return;
    double turnout = (double)poller->heard / (double)poller->invited;
    if (turnout > 1.5)
        poller->guess = fmin(poller->turns * replies * turnout, MAX_TURNS);
    else if (turnout < 0.25)
        poller->guess /= 4;
    else if (turnout < 0.5)
        poller->guess /= 2;
    poller->counted_since = now;
    poller->invited = poller->heard = 0;
}

/* Any change deals the turns anew, and so makes some receivers wait twice; halving does not. */
static uint32_t turns_for(const struct poller *poller, double needed)
{
    uint32_t turns = poller->turns;
    while (turns % 2 == 0 && turns >= 2 * needed)
        turns /= 2;
    if (turns >= needed && turns < 2 * needed)
        return turns;

    /* Three significant bits leave room for halving, and waste little. */
    uint64_t least = clamp64((uint64_t)ceil(needed), 1, MAX_TURNS);
    uint64_t unit = 1;
    while (least > 8 * unit)
        unit *= 2;
    return (uint32_t)(divide_up(least, unit) * unit);
}

void poller_issue(struct poller *poller, struct poll *poll, const struct poll_record *record,
                  const struct poll_conditions *conditions)
{
    uint64_t now = record->time;
    poller->interval = min64(2 * poller->interval, interval_for(poller, conditions));
    double replies = replies_for(poller, conditions);
    correct_guess(poller, now, replies);
    double crowd = fmax(poller->guess, (double)conditions->receivers);
    poller->turns = turns_for(poller, crowd / replies);
    assert(poller->turns >= 1 && poller->turns <= MAX_TURNS);
    poller->invited += (uint64_t)replies;

    struct poll_record *kept = &poller->history[poller->number % POLL_HISTORY];
    *kept = *record;
    kept->turns = poller->turns;
    kept->limiter = poll->limiter;

    poll->number = poller->number++;
    poll->interval = (uint32_t)min64(poller->interval, UINT32_MAX);
    poll->turns = poller->turns;
    poll->spread = crowd > 4 * SMALL_GROUP;
    poll->heartbeat = (uint32_t)min64(conditions->timeout / HEARTBEATS / MILLISECOND, UINT32_MAX);
    poll->acks = (struct span){poller->acks, poller->ack_count * POLL_ACK_SIZE};

    poller->ack_count = 0;
    poller->last_sent = now;
    poller->due = now + poller->interval;
}

const struct poll_record *poller_recall(const struct poller *poller, uint32_t number)
{
    const struct poll_record *record = &poller->history[number % POLL_HISTORY];
    return poller->number - number - 1 < POLL_HISTORY && record->time ? record : NULL;
}

uint64_t poller_cycle(const struct poller *poller)
{
    return poller->turns * poller->interval;
}

bool poller_is_probing(const struct poller *poller)
{
    return poller->guess > SMALL_GROUP;
}
