#include "proto/send/rate.h"

#include <math.h>

#include "proto/base.h"

#define FIRST_RATE 10e6
#define MIN_GROWTH 0.01
#define FULL_GROWTH 1.0
#define FAST_ENOUGH 1e9 /* above it, polls at the usual spacing come as often as they can */

/* Flows through one queue share the link as they share the queue. A TCP flow on a short route may
 * keep only a few packets there, and one that fills a deep buffer keeps hundreds. */
#define MIN_QUEUE_BYTES (6.0 * KIB)
#define MAX_QUEUE_BYTES (64.0 * KIB)
#define DEEP_QUEUE (20.0 * MILLISECOND)

/* What looks like a queue and is not: hosts that are busy at a high rate, and a long route. */
#define HOST_JITTER (2.0 * MILLISECOND)
#define HIGH_RATE 500e6
#define ROUTE_JITTER 0.125

#define MAX_QUEUE (30.0 * MILLISECOND)
#define QUICKEST_CORRECTION (40.0 * MILLISECOND)
#define STEPS_TO_CORRECT 4

#define LOSS_FACTOR 0.9
#define OVERFLOW_FACTOR 0.75
#define BACKLOG_FACTOR 0.85
#define MAX_RANDOM_LOSS 0.6

/* How long a least round trip is believed, since routes change. */
#define PERIOD (30 * SECOND)

#define MIN_MEASUREMENT (4 * MILLISECOND)

/* Loss is unusual when it is this far, and so many standard deviations more, above the usual. */
#define LOSS_MARGIN 0.02
#define LOSS_DEVIATIONS 3
#define LOSS_DECAY 0.9

enum {
    SAMPLE_DATAGRAMS = 400,
    DECREASES_TO_DOUBT = 2,
    BACKLOG_TO_HOLD = 64,
    BACKLOG_TO_DECREASE = 128,
};

struct loss_sample {
    double lost;
    double total;
    double rate; /* at which it was sent */
    uint64_t began;
    bool overflowed; /* in the receiver's own host */
};

/* One receiver's flow */

static double rate_of(uint64_t bytes, uint64_t time)
{
    return (double)bytes * 8 * SECOND / (double)max64(time, 1);
}

void flow_measure(struct flow_estimate *flow, const struct poll_record *poll,
                  const struct report *report, uint64_t now)
{
    uint64_t round_trip = max64(now - min64(now, poll->time + report->hold), 1);
    uint64_t answered = poll->time + round_trip;
    if (!flow->round_trip) {
        flow->round_trip = flow->least[0] = flow->least[1] = round_trip;
        flow->period_began = poll->time;
    } else if (poll->time > flow->period_began + PERIOD) {
        flow->least[1] = flow->least[0];
        flow->least[0] = round_trip;
        flow->period_began = poll->time;
    }
    flow->least[0] = min64(flow->least[0], round_trip);

    /* A queue shows in two samples in a row; a busy processor seldom does. */
    uint64_t steady = min64(round_trip, flow->round_trip);
    flow->queue = steady - min64(steady, min64(flow->least[0], flow->least[1]));
    flow->round_trip = round_trip;
    flow->poll = *poll;

    if (answered >= flow->mark_time + MIN_MEASUREMENT && poll->bytes >= flow->mark_bytes) {
        if (flow->mark_time)
            flow->throughput = rate_of(poll->bytes - flow->mark_bytes, answered - flow->mark_time);
        flow->mark_time = answered;
        flow->mark_bytes = poll->bytes;
    }
}

/* False until there are datagrams enough to judge by. */
static bool take_sample(struct flow_estimate *flow, const struct report *report,
                        struct loss_sample *sample)
{
    uint32_t lost = counter_growth(report->lost, flow->lost);
    *sample = (struct loss_sample){
        .lost = lost,
        .total = (double)(report->received - flow->received) + lost,
        .rate = rate_of(flow->poll.bytes - flow->sample_poll.bytes,
                        flow->poll.time - flow->sample_poll.time),
        .began = flow->sample_poll.time,
        .overflowed = serial_after(report->overflowed, flow->overflowed),
    };
    bool first = !flow->sample_poll.time;
    if (!first && sample->total < SAMPLE_DATAGRAMS && !sample->overflowed)
        return false;

    flow->sample_poll = flow->poll;
    flow->received = report->received;
    flow->lost = report->lost;
    flow->overflowed = report->overflowed;
    return !first && sample->total > 0;
}

static double random_loss(const struct flow_estimate *flow)
{
    return flow->random_total > 0 ? flow->random_lost / flow->random_total : 0;
}

static bool loss_is_usual(const struct flow_estimate *flow, const struct loss_sample *sample)
{
    double usual = random_loss(flow);
    double uncertainty = 1 / sample->total + 1 / fmax(flow->random_total, sample->total);
    double deviation = sqrt(fmax(usual, 0.005) * (1 - usual) * uncertainty);
    return sample->lost / sample->total <= usual + LOSS_DEVIATIONS * deviation + LOSS_MARGIN;
}

static void learn_loss(struct flow_estimate *flow, const struct loss_sample *sample, bool afresh)
{
    double kept = afresh ? 0 : LOSS_DECAY;
    flow->random_lost = kept * flow->random_lost + sample->lost;
    flow->random_total = kept * flow->random_total + sample->total;
}

/* The rate */

static void set_rate(struct rate_control *control, double rate)
{
    control->rate = fmin(fmax(rate, control->floor), control->ceiling);
}

static void begin_step(struct rate_control *control, uint64_t now)
{
    control->step_began = now;
    control->step_length = control->round_trip;
    control->step_bytes = 0;
    control->round_trip = 0;
    control->limit = INFINITY;
    control->hold = false;
}

void rate_init(struct rate_control *control, uint64_t now)
{
    *control = (struct rate_control){.rate = FIRST_RATE, .growth = FULL_GROWTH, .last_report = now};
    begin_step(control, now);
}

void rate_set_bounds(struct rate_control *control, uint64_t floor, uint64_t ceiling)
{
    control->floor = (double)floor;
    control->ceiling = (double)ceiling;
    set_rate(control, control->rate);
}

void rate_count_sent(struct rate_control *control, size_t bytes)
{
    control->step_bytes += bytes;
}

static double queue_target(const struct rate_control *control, const struct flow_estimate *flow)
{
    double depth = fmin((double)flow->queue / DEEP_QUEUE, 1);
    double bytes = MIN_QUEUE_BYTES + depth * (MAX_QUEUE_BYTES - MIN_QUEUE_BYTES);
    double jitter =
        HOST_JITTER * fmin(control->rate / HIGH_RATE, 1) + ROUTE_JITTER * (double)flow->least[0];
    return fmin(bytes * 8 * SECOND / control->rate + jitter, MAX_QUEUE);
}

/* What the bottleneck passes, and a little more or less to bring its queue to the target. */
static double limit_for_queue(const struct rate_control *control, const struct flow_estimate *flow,
                              uint64_t now)
{
    double target = queue_target(control, flow);
    if ((double)flow->queue < target / 4 || flow->throughput == 0)
        return INFINITY;
    double step = (double)max64(now - control->step_began, flow->round_trip);
    double error =
        (target - (double)flow->queue) / fmax(STEPS_TO_CORRECT * step, QUICKEST_CORRECTION);
    return fmax(flow->throughput * (1 + fmax(error, -0.5)), control->rate / 4);
}

/* Unusual loss lowers the rate to below what got through. Loss that outlives such decreases is not
 * our doing, and becomes the usual. One decrease answers all who saw the same loss. */
static double limit_for_loss(struct rate_control *control, struct flow_estimate *flow,
                             const struct report *report, uint64_t now)
{
    struct loss_sample sample;
    if (!take_sample(flow, report, &sample)) {
        control->hold |= flow->unusual_loss;
        return INFINITY;
    }
    double loss = sample.lost / sample.total;
    bool fresh = sample.began >= control->decreased_at;
    if (!sample.overflowed) {
        bool usual = loss_is_usual(flow, &sample);
        bool doubted = flow->unusual_loss && fresh && loss <= MAX_RANDOM_LOSS &&
                       control->decreases >= flow->decreases_before + DECREASES_TO_DOUBT;
        if (usual || doubted) {
            learn_loss(flow, &sample, !usual);
            flow->unusual_loss = false;
            return INFINITY;
        }
        flow->decreases_before = flow->unusual_loss ? flow->decreases_before : control->decreases;
        flow->unusual_loss = true;
    }
    control->hold = true;
    if (!fresh)
        return INFINITY;

    control->decreases++;
    control->decreased_at = now;
    if (sample.overflowed)
        return OVERFLOW_FACTOR * fmax(fmin(sample.rate, control->rate), control->rate / 4);
    double passed = sample.rate * (1 - loss) / (1 - random_loss(flow));
    return LOSS_FACTOR * fmax(fmin(passed, control->rate), control->rate / 8);
}

static double limit_for_backlog(struct rate_control *control, const struct flow_estimate *flow,
                                uint8_t backlog)
{
    control->hold |= backlog >= BACKLOG_TO_HOLD;
    if (backlog < BACKLOG_TO_DECREASE)
        return INFINITY;
    return BACKLOG_FACTOR * fmax(fmin(flow->throughput, control->rate), control->rate / 4);
}

static void step(struct rate_control *control, uint64_t now)
{
    bool clear = isinf(control->limit) && !control->hold;
    double rate = clear ? control->rate * (1 + control->growth) : control->limit;
    if (control->hold)
        rate = fmin(rate, control->rate);

    /* Growth that has gathered speed would overshoot, so it starts again where the queue was. */
    bool arrived = clear && control->rate < control->bottleneck && rate > control->bottleneck;
    if (arrived)
        rate = control->bottleneck;

    /* A rate that we do not reach has not been tried, and earns no rise. */
    double achieved = rate_of(control->step_bytes, now - control->step_began);
    set_rate(control, fmin(rate, fmax(control->rate, 2 * achieved)));
    control->growth = clear && !arrived ? fmin(2 * control->growth, FULL_GROWTH) : MIN_GROWTH;
    begin_step(control, now);
}

bool rate_report(struct rate_control *control, struct flow_estimate *flow,
                 const struct report *report, uint64_t now)
{
    double loss_limit = limit_for_loss(control, flow, report, now);
    set_rate(control, fmin(control->rate, loss_limit));

    double queue_limit = limit_for_queue(control, flow, now);
    if (!isinf(queue_limit))
        control->bottleneck = flow->throughput;
    double limit = fmin(queue_limit, limit_for_backlog(control, flow, report->backlog));
    control->limit = fmin(control->limit, limit);
    control->round_trip = max64(control->round_trip, flow->round_trip);
    control->last_report = now;
    if (now > control->step_began + max64(control->step_length, flow->round_trip) + MILLISECOND)
        step(control, now);
    return fmin(loss_limit, limit) < control->floor;
}

void rate_check_silence(struct rate_control *control, uint64_t now, uint64_t timeout)
{
    if (now < control->last_report + control->step_length + timeout)
        return;
    set_rate(control, fmin(control->rate, fmax(control->rate / 2, FIRST_RATE)));
    control->last_report = now;
}

bool rate_is_climbing(const struct rate_control *control)
{
    return control->growth >= FULL_GROWTH && control->rate < fmin(control->ceiling, FAST_ENOUGH);
}
