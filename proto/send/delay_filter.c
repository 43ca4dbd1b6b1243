#include "proto/send/delay_filter.h"

#include <math.h>

/* With delays spread evenly over a range, `jitter` is 0.29 of it. */
#define NOISE_PER_JITTER 2.5

/* Longer samples are truer, which is worth it while they stay brief. */
#define MIN_DURATION_PER_JITTER 16
#define DURATION_PER_JITTER 64
#define BRIEF_SAMPLE (75.0 * MILLISECOND)

/* Where datagrams keep their order, the first meets far less delay than those behind others. */
#define FIRST_POINT_NOISES 4

/* A step or a lone spike is no jitter, so it may raise the estimate only by degrees. */
#define MAX_DEVIATION 4
#define LEAST_JITTER (0.1 * MILLISECOND)

enum {
    MIN_POINTS_A_SAMPLE = 2,
    POINTS_TO_BEGIN = 5,
    FIRST_POINTS = 8,
    JITTER_MEMORY = 32, /* points */
};

static double base_of(const struct delay_filter *filter)
{
    return fmin(filter->base[0], filter->base[1]);
}

/* The least of many delays lies below the usual by as much as they vary. */
static void update_base(struct delay_filter *filter)
{
    double noise = delay_filter_noise(filter);
    double delay = filter->least.delay + noise;
    if (!filter->has_sampled)
        filter->base[0] = filter->base[1] = filter->sampled.delay + FIRST_POINT_NOISES * noise;
    if (filter->least.poll.time / BASE_DELAY_PERIOD !=
        filter->sampled.poll.time / BASE_DELAY_PERIOD) {
        filter->base[1] = filter->base[0];
        filter->base[0] = delay;
    }
    filter->base[0] = fmin(filter->base[0], delay);
    filter->has_sampled = true;
}

/* Measured against a line, a queue that fills or drains does not pass for jitter. */
static void update_jitter(struct delay_filter *filter, const struct delay_point *point)
{
    const struct delay_point *first = &filter->latest[1];
    const struct delay_point *middle = &filter->latest[0];
    double part = (double)(middle->poll.time - first->poll.time) /
                  (double)(point->poll.time - first->poll.time);
    double deviation = fabs(first->delay + part * (point->delay - first->delay) - middle->delay);
    if (filter->points > FIRST_POINTS)
        deviation = fmin(deviation, MAX_DEVIATION * fmax(filter->jitter, LEAST_JITTER));
    filter->jitter += (deviation - filter->jitter) / (filter->points - 1);
}

static double duration_for(double jitter)
{
    return fmax(MIN_DURATION_PER_JITTER * jitter, fmin(DURATION_PER_JITTER * jitter, BRIEF_SAMPLE));
}

static struct delay_sample sample_between(const struct delay_filter *filter,
                                          const struct delay_point *from,
                                          const struct delay_point *to)
{
    double duration = (double)(to->poll.time - from->poll.time);
    double sent = (double)(to->poll.bytes - from->poll.bytes) * 8 * SECOND / duration;
    return (struct delay_sample){
        .began = from->poll.time,
        .duration = duration,
        .queue = fmax(to->delay - base_of(filter), 0),
        .sent = sent,
        .throughput = sent * duration / fmax(duration + to->delay - from->delay, duration / 4),
        .app_limited = (double)(to->poll.idle - from->poll.idle) > duration / 8,
        .held_up = sent < 0.85 * fmin(from->poll.rate, to->poll.rate),
    };
}

bool delay_filter_add(struct delay_filter *filter, const struct poll_record *poll, uint64_t arrival,
                      double least_duration, struct delay_sample *sample)
{
    struct delay_point point = {*poll, (double)arrival - (double)poll->time};
    if (poll->time <= filter->latest[0].poll.time)
        return false;
    if (filter->points >= 2)
        update_jitter(filter, &point);
    filter->latest[1] = filter->latest[0];
    filter->latest[0] = point;
    filter->points += filter->points <= JITTER_MEMORY;
    if (filter->points == 1) {
        filter->sampled = point;
        filter->began = poll->time;
        return false;
    }

    if (!filter->count++ || point.delay <= filter->least.delay)
        filter->least = point;
    double duration = fmax(least_duration, duration_for(filter->jitter));
    if (filter->points < POINTS_TO_BEGIN || filter->count < MIN_POINTS_A_SAMPLE ||
        (double)(poll->time - filter->began) < duration)
        return false;
    double base = filter->has_sampled ? base_of(filter) : -INFINITY;
    update_base(filter);
    *sample = sample_between(filter, &filter->sampled, &filter->least);
    sample->base_fell = fmax(base - base_of(filter), 0);
    filter->sampled = filter->least;
    filter->began = poll->time;
    filter->count = 0;
    return true;
}

double delay_filter_latest_queue(const struct delay_filter *filter)
{
    double delay = fmax(filter->latest[0].delay, filter->latest[1].delay);
    return !filter->has_sampled ? 0 : delay - base_of(filter);
}

double delay_filter_noise(const struct delay_filter *filter)
{
    return NOISE_PER_JITTER * filter->jitter;
}

void delay_filter_raise_base(struct delay_filter *filter, double delay)
{
    filter->base[0] = filter->base[1] = base_of(filter) + delay;
}
