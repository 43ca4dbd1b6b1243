#include "proto/send/rate.h"

#include <math.h>

#include "proto/base.h"

#define FIRST_RATE 10e6
#define LEAST_GROWTH 0.02
#define FULL_GROWTH 1.0

/* Flows through one queue share the link as they share the queue, so ours is mostly a size. */
#define QUEUE_BYTES (64.0 * KIB)
#define QUEUE_TIME (2.0 * MILLISECOND)
#define LONGEST_QUEUE (100.0 * MILLISECOND)
#define QUICKEST_CORRECTION (40.0 * MILLISECOND)

/* How long a least round trip is believed, since routes change. */
#define PERIOD (30 * SECOND)

#define MOST_RANDOM_LOSS 0.5

enum {
    LOSS_SAMPLE = 400, /* datagrams */
    CUTS_TO_DOUBT = 2,
    BACKLOG_HOLD = 64,
    BACKLOG_CUT = 128,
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
    control->last_queue = control->queue;
    control->queue = 0;
    control->round_trip = 0;
    control->allowance = INFINITY;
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

void path_measure(struct path *path, uint64_t now, uint64_t round_trip)
{
    if (!path->round_trip)
        path->round_trip = path->least[0] = round_trip;
    if (!path->least[1] || now > path->period_began + PERIOD) {
        path->least[1] = path->least[0];
        path->least[0] = round_trip;
        path->period_began = now;
    }
    path->least[0] = min64(path->least[0], round_trip);

    /* A queue shows in two samples running; a busy processor seldom does. */
    uint64_t steady = min64(round_trip, path->round_trip);
    path->queue = steady - min64(steady, min64(path->least[0], path->least[1]));
    path->round_trip = round_trip;
}

/* Cuts the rate by the loss in excess of the usual. What survives such cuts was not our doing. */
static double judge_loss(struct path *path, double loss, uint32_t datagrams)
{
    double usual = path->random_loss;
    double deviation = sqrt(fmax(usual, 0.01) * (1 - usual) / datagrams);
    if (loss <= usual + 3 * deviation + 0.02) {
        if (path->cuts || loss < usual - 2 * deviation)
            path->random_loss += (loss - usual) / 4;
        path->cuts = 0;
        return INFINITY;
    }
    if (path->cuts >= CUTS_TO_DOUBT && loss <= MOST_RANDOM_LOSS) {
        path->random_loss = loss;
        path->cuts = 0;
        return INFINITY;
    }
    path->cuts++;
    return 0.9 * fmax((1 - loss) / (1 - usual), 0.1);
}

static double allowance_for_loss(struct path *path, const struct report *report, uint64_t now)
{
    uint32_t lost = serial_after(report->lost, path->lost) ? report->lost - path->lost : 0;
    uint32_t datagrams = report->received - path->received + lost;
    bool before_cut = path->cut_at && now <= path->cut_at + 2 * path->round_trip + MILLISECOND;
    bool overflowed = serial_after(report->overflowed, path->overflowed);
    path->overflowed = report->overflowed;
    if (datagrams < LOSS_SAMPLE && !before_cut && !overflowed)
        return path->cuts ? 1 : INFINITY;

    path->received = report->received;
    path->lost = report->lost;
    if (before_cut)
        return 1;
    double allowance = overflowed ? 0.75 : judge_loss(path, (double)lost / datagrams, datagrams);
    if (allowance < 1)
        path->cut_at = now;
    return allowance;
}

static double allowance_for_backlog(uint8_t backlog)
{
    return backlog >= BACKLOG_CUT ? 0.85 : backlog >= BACKLOG_HOLD ? 1 : INFINITY;
}

static double queue_target(const struct rate_control *control)
{
    return fmin(QUEUE_TIME + QUEUE_BYTES * 8 * SECOND / control->rate, LONGEST_QUEUE);
}

/* The queue's growth tells by how much we exceed the bottleneck, and its length what to drain. */
static double factor_for_queue(const struct rate_control *control, double elapsed)
{
    double queue = (double)control->queue;
    double slope = (queue - (double)control->last_queue) / elapsed;
    double error = (queue_target(control) - queue) / fmax(6 * elapsed, QUICKEST_CORRECTION);
    return fmin(fmax((1 + error) / fmax(1 + slope / 2, 0.5), 0.5), 1.25);
}

static void step(struct rate_control *control, uint64_t now)
{
    double elapsed = (double)(now - control->step_began);
    double achieved = (double)control->step_bytes * 8 * SECOND / elapsed;
    bool clear = (double)control->queue < queue_target(control) / 8;
    double factor = clear ? 1 + control->growth : factor_for_queue(control, elapsed);

    /* A rate that we do not reach has not been tried: it earns no rise, and a cut must bite. */
    double rate = control->rate;
    if (control->allowance < 1)
        rate = fmin(rate, fmax(achieved, rate / 2));
    factor = fmin(factor, control->allowance);
    set_rate(control, fmin(rate * factor, fmax(rate, 2 * achieved)));

    bool unhindered = clear && isinf(control->allowance);
    control->growth = unhindered ? fmin(2 * control->growth, FULL_GROWTH) : LEAST_GROWTH;
    begin_step(control, now);
}

bool rate_report(struct rate_control *control, struct path *path, const struct report *report,
                 uint64_t now)
{
    double allowance =
        fmin(allowance_for_loss(path, report, now), allowance_for_backlog(report->backlog));
    bool strained = allowance < 1 || (double)path->queue > 2 * queue_target(control);
    control->allowance = fmin(control->allowance, allowance);
    control->queue = max64(control->queue, path->queue);
    control->round_trip = max64(control->round_trip, path->round_trip);
    control->last_report = now;

    if (now > control->step_began + max64(control->step_length, path->round_trip) + MILLISECOND)
        step(control, now);
    return strained && control->rate <= control->floor;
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
    return control->growth >= FULL_GROWTH && control->rate < control->ceiling &&
           control->rate < 1e9;
}
