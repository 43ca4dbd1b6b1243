#include "proto/send/rate.h"

#include <math.h>

#include "proto/base.h"

#define FIRST_RATE 10e6
#define LEAST_GROWTH 0.01
#define FULL_GROWTH 1.0
#define FAST_ENOUGH 1e9 /* above it, polls at the usual spacing come as often as they can */

/* Flows through one queue share the link as they share the queue. A TCP flow on a short path may
 * keep only a few packets there, and one that fills a deep buffer keeps hundreds. */
#define LEAST_QUEUE_BYTES (6.0 * KIB)
#define MOST_QUEUE_BYTES (64.0 * KIB)
#define DEEP_QUEUE (20.0 * MILLISECOND)

/* What looks like a queue and is not: hosts that are busy at a high rate, and a long path. */
#define HOST_JITTER (2.0 * MILLISECOND)
#define HIGH_RATE 500e6
#define PATH_JITTER 0.125

#define LONGEST_QUEUE (30.0 * MILLISECOND)
#define QUICKEST_CORRECTION (40.0 * MILLISECOND)
#define STEPS_TO_CORRECT 4

#define LOSS_CUT 0.9
#define OVERFLOW_CUT 0.75
#define BACKLOG_CUT 0.85
#define MOST_RANDOM_LOSS 0.6

enum {
    CUTS_TO_DOUBT = 2,
    BACKLOG_TO_HOLD = 64,
    BACKLOG_TO_CUT = 128,
};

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

static double queue_target(const struct rate_control *control, const struct path *path)
{
    double depth = fmin((double)path->queue / DEEP_QUEUE, 1);
    double bytes = LEAST_QUEUE_BYTES + depth * (MOST_QUEUE_BYTES - LEAST_QUEUE_BYTES);
    double jitter =
        HOST_JITTER * fmin(control->rate / HIGH_RATE, 1) + PATH_JITTER * (double)path->least[0];
    return fmin(bytes * 8 * SECOND / control->rate + jitter, LONGEST_QUEUE);
}

/* What the bottleneck passes, and a little more or less to bring its queue to the target. */
static double limit_for_queue(const struct rate_control *control, const struct path *path,
                              uint64_t now)
{
    double target = queue_target(control, path);
    if ((double)path->queue < target / 4 || path->throughput == 0)
        return INFINITY;
    double step = (double)max64(now - control->step_began, path->round_trip);
    double error =
        (target - (double)path->queue) / fmax(STEPS_TO_CORRECT * step, QUICKEST_CORRECTION);
    return fmax(path->throughput * (1 + fmax(error, -0.5)), control->rate / 4);
}

/* Unusual loss cuts the rate to below what got through. Loss that outlives such cuts is not our
 * doing, and becomes the usual. One cut answers all who saw the same loss. */
static double limit_for_loss(struct rate_control *control, struct path *path,
                             const struct report *report, uint64_t now)
{
    struct loss_sample sample;
    if (!path_take_sample(path, report, &sample)) {
        control->hold |= path->suspect;
        return INFINITY;
    }
    double loss = sample.lost / sample.total;
    bool fresh = sample.began >= control->cut_at;
    if (!sample.overflowed) {
        bool usual = path_loss_is_usual(path, &sample);
        bool doubted = path->suspect && fresh && loss <= MOST_RANDOM_LOSS &&
                       control->cuts >= path->cuts_before + CUTS_TO_DOUBT;
        if (usual || doubted) {
            path_learn_loss(path, &sample, !usual);
            path->suspect = false;
            return INFINITY;
        }
        path->cuts_before = path->suspect ? path->cuts_before : control->cuts;
        path->suspect = true;
    }
    control->hold = true;
    if (!fresh)
        return INFINITY;

    control->cuts++;
    control->cut_at = now;
    if (sample.overflowed)
        return OVERFLOW_CUT * fmax(fmin(sample.rate, control->rate), control->rate / 4);
    double passed = sample.rate * (1 - loss) / (1 - path_random_loss(path));
    return LOSS_CUT * fmax(fmin(passed, control->rate), control->rate / 8);
}

static double limit_for_backlog(struct rate_control *control, const struct path *path,
                                uint8_t backlog)
{
    control->hold |= backlog >= BACKLOG_TO_HOLD;
    if (backlog < BACKLOG_TO_CUT)
        return INFINITY;
    return BACKLOG_CUT * fmax(fmin(path->throughput, control->rate), control->rate / 4);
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
    double achieved =
        (double)control->step_bytes * 8 * SECOND / (double)(now - control->step_began);
    set_rate(control, fmin(rate, fmax(control->rate, 2 * achieved)));
    control->growth = clear && !arrived ? fmin(2 * control->growth, FULL_GROWTH) : LEAST_GROWTH;
    begin_step(control, now);
}

bool rate_report(struct rate_control *control, struct path *path, const struct report *report,
                 uint64_t now)
{
    double cut = limit_for_loss(control, path, report, now);
    set_rate(control, fmin(control->rate, cut));

    double queue_limit = limit_for_queue(control, path, now);
    if (!isinf(queue_limit))
        control->bottleneck = path->throughput;
    double limit = fmin(queue_limit, limit_for_backlog(control, path, report->backlog));
    control->limit = fmin(control->limit, limit);
    control->round_trip = max64(control->round_trip, path->round_trip);
    control->last_report = now;
    if (now > control->step_began + max64(control->step_length, path->round_trip) + MILLISECOND)
        step(control, now);
    return fmin(cut, limit) < control->floor;
}

void rate_check_silence(struct rate_control *control, uint64_t now, uint64_t patience)
{
    if (now < control->last_report + patience)
        return;
    set_rate(control, fmin(control->rate, fmax(control->rate / 2, FIRST_RATE)));
    control->last_report = now;
}

bool rate_is_climbing(const struct rate_control *control)
{
    return control->growth >= FULL_GROWTH && control->rate < fmin(control->ceiling, FAST_ENOUGH);
}
