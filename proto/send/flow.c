#include "proto/send/flow.h"

#include <math.h>

#define MIN_GROWTH 0.01
#define FULL_GROWTH 1.0
#define MAX_GROWTH_WITH_CAUSE 0.25

/* The target for the queue. Flows share a link as they share its queue, so a fixed number of bytes
 * makes them equal. A long route needs some reserve, and a host is busy at a high rate. */
#define QUEUE_BITS (3.0 * KIB * 8)
#define ROUTE_RESERVE (1.0 / 64)
#define HOST_JITTER (2.0 * MILLISECOND)
#define HIGH_RATE 500e6

#define CLIMB_QUEUE 2 /* times the target */

#define MIN_SAMPLE (4.0 * MILLISECOND)
#define SAMPLES_A_ROUND_TRIP 8
#define RESPONSES_TO_CORRECT 3
#define QUICKEST_CORRECTION (40.0 * MILLISECOND)
#define MIN_GAIN 0.5
#define HELD_UP_FALL 0.1 /* in one sample */
#define DRAIN_GAIN 0.75
#define PUSHING_GAIN 1.05

#define OVERFLOW_FACTOR 0.75
#define BACKLOG_FACTOR 0.85

#define MAX_REPORT_INTERVAL (100.0 * MILLISECOND)

enum {
    SHORT_CUT = 48, /* datagrams in a row */
    BACKLOG_TO_HOLD = 64,
    BACKLOG_TO_DECREASE = 128,
};

void flow_measure(struct flow_control *flow, const struct poll_record *poll,
                  const struct report *report, uint64_t now)
{
    flow->round_trip = max64(now - min64(now, poll->time + report->hold), 1);
    if (!flow->least_round_trip)
        flow->smoothed_round_trip = (double)flow->round_trip;
    if (!flow->least_round_trip || flow->round_trip < flow->least_round_trip)
        flow->least_round_trip = flow->round_trip;
    flow->smoothed_round_trip += ((double)flow->round_trip - flow->smoothed_round_trip) / 8;
}

double flow_response_time(const struct flow_control *flow)
{
    return flow->smoothed_round_trip + fmin(flow->report_interval, MAX_REPORT_INTERVAL);
}

double flow_usual_loss(const struct flow_control *flow)
{
    return flow->answered ? loss_limit_usual(&flow->loss) : 1;
}

/* Delay */

static double queue_target(const struct flow_control *flow)
{
    double own = QUEUE_BITS * SECOND / flow->bandwidth +
                 ROUTE_RESERVE * (double)flow->least_round_trip +
                 HOST_JITTER * fmin(flow->bandwidth / HIGH_RATE, 1);
    return fmax(own, delay_filter_noise(&flow->delay));
}

/* Jitter makes the samples longer. */
static double queue_response_time(const struct flow_control *flow)
{
    return flow_response_time(flow) + 8 * delay_filter_noise(&flow->delay);
}

static struct path_estimate estimate_path(const struct flow_control *flow, uint64_t sent)
{
    double target = queue_target(flow);
    return (struct path_estimate){
        .bandwidth = flow->bandwidth,
        .round_trip = (double)flow->least_round_trip,
        .response = queue_response_time(flow),
        .target = target,
        .noise = delay_filter_noise(&flow->delay),
        .was_climbing = flow->growth_before > MAX_GROWTH_WITH_CAUSE,
        .is_pushing = (double)sent < (double)flow->pushed_at + flow_response_time(flow),
    };
}

/* Without a queue the bandwidth is only known to be enough, so the rate tries for more. */
static void probe(struct flow_control *flow, const struct delay_sample *sample)
{
    double rate = flow->bandwidth * fmax(flow->gain, 1);
    if (!sample->app_limited && sample->began >= flow->lowered_at) {
        double round_trips = sample->duration / fmax(flow->smoothed_round_trip, sample->duration);
        flow->bandwidth = fmax(flow->bandwidth, fmin(sample->sent, sample->throughput));
        rate = fmax(rate, flow->bandwidth) * pow(1 + flow->growth, round_trips);
        flow->growth = fmin(flow->growth * exp2(round_trips), FULL_GROWTH);
    }
    flow->gain = fmin(rate / flow->bandwidth, 1 + flow->growth);
    if (flow->growth > MAX_GROWTH_WITH_CAUSE)
        flow->cause = LIMIT_NONE;
}

static void stop_probing(struct flow_control *flow)
{
    flow->gain = fmin(flow->gain, 1);
    flow->growth = MIN_GROWTH;
}

/* Behind a queue, the throughput is the bottleneck's; but not while we send less on purpose. A
 * sender that is held up may be waiting for its disk, or for a full queue of its own host. */
static void hold_queue(struct flow_control *flow, const struct delay_sample *sample, double target)
{
    double noise = delay_filter_noise(&flow->delay);
    double trust = sample->duration / (sample->duration + 4 * noise);
    double change = trust * (sample->throughput - flow->bandwidth);
    uint64_t fresh = change < 0 ? flow->drained_at : flow->lowered_at;
    if (sample->held_up)
        change = fmax(change, sample->app_limited ? 0 : -HELD_UP_FALL * flow->bandwidth);
    if (sample->began >= fresh)
        flow->bandwidth += change;
    double correction = fmax(RESPONSES_TO_CORRECT * queue_response_time(flow), QUICKEST_CORRECTION);
    flow->gain = fmax(1 + (target - sample->queue) / correction, MIN_GAIN);
    flow->growth = MIN_GROWTH;
    flow->cause = LIMIT_QUEUE;
}

/* Jitter may rise with the rate, so it takes more to stop a climb than to hold one off. */
static bool shows_queue(const struct flow_control *flow, const struct delay_sample *sample,
                        const struct path_estimate *path)
{
    if (flow->cause == LIMIT_NONE)
        return sample->queue > CLIMB_QUEUE * path->target;
    return sample->queue > fmax(path->target / 2, path->noise);
}

static void take_delay(struct flow_control *flow, const struct poll_record *poll,
                       const struct report *report, uint64_t now)
{
    bool has_clock = report->poll_arrival != NEVER;
    if (has_clock != flow->has_clock)
        flow->delay = (struct delay_filter){0};
    flow->has_clock = has_clock;
    uint64_t arrival = has_clock ? report->poll_arrival : poll->time + flow->round_trip;
    double duration = fmax((double)flow->least_round_trip / SAMPLES_A_ROUND_TRIP, MIN_SAMPLE);
    struct delay_sample sample;
    if (!delay_filter_add(&flow->delay, poll, arrival, duration, &sample))
        return;

    struct path_estimate path = estimate_path(flow, sample.began);
    enum delay_verdict verdict = competition_take_delay(&flow->competition, &sample, &path, now);
    if (verdict == DELAY_ROUTE) {
        delay_filter_raise_base(&flow->delay, sample.queue);
        flow->bandwidth = fmax(flow->bandwidth, flow->competition.bandwidth_before);
        flow->growth = flow->growth_before;
        sample.queue = 0;
    }
    if (shows_queue(flow, &sample, &path)) {
        hold_queue(flow, &sample, path.target);
    } else {
        flow->growth_before = flow->growth;
        probe(flow, &sample);
    }
    if (verdict == DELAY_IN_DOUBT) {
        flow->gain *= DRAIN_GAIN;
        flow->drained_at = now + (uint64_t)(flow->report_interval + sample.duration);
    }
}

/* The base delay shows only through an empty queue. All flows drain theirs at the same time. */
static bool must_drain(const struct flow_control *flow, uint64_t now)
{
    double duration = 2 * queue_target(flow) / (1 - DRAIN_GAIN) + 2 * flow->report_interval;
    return flow->cause == LIMIT_QUEUE &&
           (double)(now % BASE_DELAY_PERIOD) < fmin(duration, BASE_DELAY_PERIOD / 16.0);
}

/* Loss, and the receiver's own host */

static void yield_to_host(struct flow_control *flow)
{
    competition_forget(&flow->competition);
    stop_probing(flow);
    flow->cause = LIMIT_HOST;
}

static void set_bandwidth(struct flow_control *flow, double bandwidth, uint64_t now)
{
    flow->bandwidth = bandwidth;
    flow->lowered_at = now;
}

/* A cut of the link says nothing of the rate. But a receiver of release 1.0 sees one in every gap
 * that reordering leaves, and that would hide an overflow. */
static struct loss_sample count_loss(struct flow_control *flow, const struct poll_record *poll,
                                     const struct report *report)
{
    double lost = counter_growth(report->lost, flow->lost);
    double in_a_row = counter_growth(report->lost_in_outages, flow->lost_in_outages) +
                      (flow->burst >= SHORT_CUT ? flow->burst : 0);
    flow->cuts = in_a_row > 0 ? flow->cuts + 1 : 0;
    if (report->timed || flow->cuts <= 1)
        lost = fmax(lost - in_a_row, 0);
    double total = counter_growth(report->received, flow->received) + lost;
    return (struct loss_sample){lost, total, poll_rate_since(poll, &flow->counted),
                                flow->counted.time};
}

static void take_network_loss(struct flow_control *flow, const struct loss_sample *sample,
                              uint64_t now)
{
    enum loss_verdict verdict = loss_limit_add(&flow->loss, sample, now);
    double ceiling = loss_limit_ceiling(&flow->loss);
    if (verdict == LOSS_AFTERMATH) {
        flow->bandwidth = fmax(flow->bandwidth, fmin(ceiling, sample->rate));
        return;
    }
    struct path_estimate path = estimate_path(flow, sample->began);
    double queue = delay_filter_latest_queue(&flow->delay);
    competition_take_loss(&flow->competition, sample, queue, verdict == LOSS_EXCESS, &path, now);
    if (verdict != LOSS_EXCESS)
        return;
    set_bandwidth(flow, fmin(flow->bandwidth, ceiling), now);
    flow->loss_cause = queue > CLIMB_QUEUE * path.target ? LIMIT_OVERFLOW : LIMIT_LOSS;
}

static void take_loss(struct flow_control *flow, const struct poll_record *poll,
                      const struct report *report, bool is_sparse, uint64_t now)
{
    flow->burst = (uint8_t)max64(flow->burst, report->burst);
    if (report->received == flow->received || poll->time <= flow->counted.time)
        return;
    struct loss_sample sample = count_loss(flow, poll, report);
    bool is_first = !flow->counted.time;
    bool has_overflowed = serial_after(report->overflowed, flow->overflowed);
    bool is_backing_up = report->backlog >= max64(flow->backlog, BACKLOG_TO_DECREASE);
    if (is_first)
        sample = (struct loss_sample){sample.lost, sample.total, poll->rate, poll->time};
    flow->counted = *poll;
    flow->received = report->received;
    flow->lost = report->lost;
    flow->lost_in_outages = report->lost_in_outages;
    flow->overflowed = report->overflowed;
    flow->backlog = report->backlog;
    flow->burst = 0;

    bool is_answered = flow->cause == LIMIT_HOST && sample.began < flow->lowered_at;
    if ((is_first && !is_sparse) || !sample.total || is_answered)
        return;
    /* It is the rate that we have reached that is to be held, and not one that we have not. */
    if (report->backlog >= BACKLOG_TO_HOLD)
        flow->bandwidth = fmin(flow->bandwidth, fmax(sample.rate, poll->rate / 2));
    if (!has_overflowed && !is_backing_up) {
        /* An overflow that all have seen is answered once the rate has fallen. */
        bool is_stale = poll->fell_at > sample.began;
        if (!is_sparse || (!is_stale && !loss_limit_tolerate(&flow->loss, &sample, now)))
            take_network_loss(flow, &sample, now);
        return;
    }
    double factor = has_overflowed ? OVERFLOW_FACTOR : BACKLOG_FACTOR;
    set_bandwidth(flow, factor * fmax(sample.rate, poll->rate / 4), now);
    yield_to_host(flow);
}

/* The limit */

static void note_poll(struct flow_control *flow, const struct poll_record *poll)
{
    if (!flow->answered) {
        flow->bandwidth = poll->rate;
        flow->growth = FULL_GROWTH;
    } else if (poll->time > flow->answered) {
        double interval = (double)(poll->time - flow->answered);
        flow->report_interval += (interval - flow->report_interval) / 4;
    }
    flow->answered = max64(flow->answered, poll->time);
}

static double rate_by_delay(struct flow_control *flow, const struct poll_record *poll,
                            bool is_sparse, uint64_t now)
{
    /* What has passed without a queue some time ago is no limit now. */
    if (is_sparse && flow->growth > MIN_GROWTH) {
        flow->bandwidth = fmax(flow->bandwidth, poll->rate / (1 + flow->growth));
        return INFINITY;
    }
    if (!must_drain(flow, now))
        return flow->gain > 0 ? flow->gain * flow->bandwidth : INFINITY;
    flow->drained_at = now + (uint64_t)flow->report_interval;
    return fmin(flow->gain, DRAIN_GAIN) * flow->bandwidth;
}

struct flow_limit flow_update(struct flow_control *flow, const struct poll_record *poll,
                              const struct poll_record *counted, const struct report *report,
                              uint64_t now)
{
    /* In a crowd, all but the limiting receiver report seldom. */
    bool is_sparse = poll->turns > 1 && poll->limiter != (uint32_t)report->id;
    note_poll(flow, poll);
    take_delay(flow, poll, report, now);
    take_loss(flow, counted, report, is_sparse, now);
    if (report->backlog >= BACKLOG_TO_HOLD)
        yield_to_host(flow);

    double competing = competition_rate(&flow->competition);
    if (competing > 0) {
        stop_probing(flow);
        return (struct flow_limit){competing, LIMIT_COMPETITION};
    }
    struct flow_limit limit = {rate_by_delay(flow, poll, is_sparse, now), flow->cause};
    double by_loss = loss_limit_rate(&flow->loss, flow_response_time(flow), now);
    if (by_loss < (isinf(limit.rate) ? poll->rate : limit.rate))
        limit = (struct flow_limit){by_loss, flow->loss_cause};
    if (limit.rate > PUSHING_GAIN * flow->bandwidth)
        flow->pushed_at = now;
    return limit;
}

const char *limit_cause_text(enum limit_cause cause)
{
    switch (cause) {
    case LIMIT_QUEUE:
    case LIMIT_OVERFLOW:
        return "the link to it is full";
    case LIMIT_COMPETITION:
        return "the link to it is full, and shared with other traffic";
    case LIMIT_LOSS:
        return "the link to it loses more at any higher rate";
    case LIMIT_HOST:
        return "its disk or processor cannot keep up";
    case LIMIT_NONE:
        break;
    }
    return NULL;
}
