#include "proto/send/path.h"

#include <math.h>

#include "proto/base.h"

/* How long a least round trip is believed, since routes change. */
#define PERIOD (30 * SECOND)

#define SHORTEST_MEASUREMENT (4 * MILLISECOND)

/* Loss is unusual when it is this far, and so many standard deviations more, above the usual. */
#define LOSS_MARGIN 0.02
#define LOSS_DEVIATIONS 3
#define LOSS_DECAY 0.9

enum {
    SAMPLE_DATAGRAMS = 400
};

static double rate_of(uint64_t bytes, uint64_t time)
{
    return (double)bytes * 8 * SECOND / (double)max64(time, 1);
}

void path_measure(struct path *path, const struct poll_record *poll, uint64_t round_trip)
{
    uint64_t answered = poll->time + round_trip;
    if (!path->round_trip) {
        path->round_trip = path->least[0] = path->least[1] = round_trip;
        path->period_began = poll->time;
    } else if (poll->time > path->period_began + PERIOD) {
        path->least[1] = path->least[0];
        path->least[0] = round_trip;
        path->period_began = poll->time;
    }
    path->least[0] = min64(path->least[0], round_trip);

    /* A queue shows in two samples running; a busy processor seldom does. */
    uint64_t steady = min64(round_trip, path->round_trip);
    path->queue = steady - min64(steady, min64(path->least[0], path->least[1]));
    path->round_trip = round_trip;
    path->poll = *poll;

    if (answered >= path->mark_time + SHORTEST_MEASUREMENT && poll->bytes >= path->mark_bytes) {
        if (path->mark_time)
            path->throughput = rate_of(poll->bytes - path->mark_bytes, answered - path->mark_time);
        path->mark_time = answered;
        path->mark_bytes = poll->bytes;
    }
}

bool path_take_sample(struct path *path, const struct report *report, struct loss_sample *sample)
{
    uint32_t lost = serial_after(report->lost, path->lost) ? report->lost - path->lost : 0;
    *sample = (struct loss_sample){
        .lost = lost,
        .total = (double)(report->received - path->received) + lost,
        .rate = rate_of(path->poll.bytes - path->sample_poll.bytes,
                        path->poll.time - path->sample_poll.time),
        .began = path->sample_poll.time,
        .overflowed = serial_after(report->overflowed, path->overflowed),
    };
    bool first = !path->sample_poll.time;
    if (!first && sample->total < SAMPLE_DATAGRAMS && !sample->overflowed)
        return false;

    path->sample_poll = path->poll;
    path->received = report->received;
    path->lost = report->lost;
    path->overflowed = report->overflowed;
    return !first && sample->total > 0;
}

double path_random_loss(const struct path *path)
{
    return path->random_total > 0 ? path->random_lost / path->random_total : 0;
}

bool path_loss_is_usual(const struct path *path, const struct loss_sample *sample)
{
    double usual = path_random_loss(path);
    double uncertainty = 1 / sample->total + 1 / fmax(path->random_total, sample->total);
    double deviation = sqrt(fmax(usual, 0.005) * (1 - usual) * uncertainty);
    return sample->lost / sample->total <= usual + LOSS_DEVIATIONS * deviation + LOSS_MARGIN;
}

void path_learn_loss(struct path *path, const struct loss_sample *sample, bool afresh)
{
    double kept = afresh ? 0 : LOSS_DECAY;
    path->random_lost = kept * path->random_lost + sample->lost;
    path->random_total = kept * path->random_total + sample->total;
}
