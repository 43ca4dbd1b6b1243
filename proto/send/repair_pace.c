#include "proto/send/repair_pace.h"

#include <math.h>

#define MIN_GAIN 0.04
#define MAX_GAIN 1.0
#define MIN_PACE 64000.0
#define HEAVY_LOSS 0.8

/* Shares of what gets through: the pace of a probe, and the most at which a sample is one. */
#define PROBE_PACE 0.75
#define MAX_PROBE_PACE 0.9

/* A way that takes this share of the sender's rate is not worth slowing down for. */
#define NEARLY_ALL 0.8

/* What arrives at the full rate, over what does in a probe: above this, it may be mere chance. */
#define ALIKE_SHARE 0.7

enum {
    /* In datagrams. A very slow port must show before it has cost much, and a large sample takes
     * it long. */
    MIN_SENT = 128,
    AMPLE_SENT = 512,
    MIN_SENT_IN_PROBE = 48,
    MIN_RECEIVED = 8,
    AMPLE_RECEIVED = 96,

    /* A probe takes about as long as so many. Only HEAVY_LOSS is worth one sooner. */
    WORTH_A_PROBE = 4096,

    /* In samples. An outage spoils one. */
    LOSSY_SAMPLES = 2,
    MIN_PROBE_INTERVAL = 4,
    MAX_PROBE_INTERVAL = 64,
    RANDOM_LOSS_INTERVAL = 256, /* after a probe that has found no port */
};

struct sample {
    double rate; /* at which it was sent */
    double datagrams;
    double loss;
};

/* Three standard deviations of the difference in random loss between the sample and a probe. */
static double margin(const struct repair_pace *pace, const struct sample *sample)
{
    double variance = pace->random_loss * (1 - pace->random_loss);
    return 3 * sqrt(variance / sample->datagrams + variance / AMPLE_SENT);
}

/* Loss that a probe has shown to be random is no cause for another, until that is long ago. */
static void watch_for_loss(struct repair_pace *pace, const struct sample *sample)
{
    double explained = pace->until_probe ? pace->random_loss + margin(pace, sample) : 0;
    pace->until_probe -= pace->until_probe > 0;
    bool is_lossy = sample->loss > fmax(explained, MAX_LOSS_TO_KEEP_UP);
    pace->lossy_samples = is_lossy ? pace->lossy_samples + 1 : 0;
    pace->lossy_datagrams = is_lossy ? pace->lossy_datagrams + sample->datagrams : 0;
    if (pace->lossy_samples >= LOSSY_SAMPLES &&
        (sample->loss > HEAVY_LOSS || pace->lossy_datagrams >= WORTH_A_PROBE))
        *pace = (struct repair_pace){.delivered = sample->rate * (1 - sample->loss), MIN_GAIN};
}

/* The loss has stayed at a pace at which a port would have had none. A probe is then lost time, so
 * a small sample will do. One with a pause in it may have gone faster than its rate says. */
static bool shows_random_loss(const struct repair_pace *pace, const struct sample *sample,
                              const struct poll_record *poll)
{
    return sample->datagrams >= MIN_SENT_IN_PROBE && poll->idle == pace->poll.idle &&
           sample->rate <= pace->delivered &&
           pace->delivered / poll->rate >= ALIKE_SHARE * (1 - sample->loss);
}

/* Probes grow rare while they agree. */
static void take_probe(struct repair_pace *pace, const struct sample *sample)
{
    bool agrees =
        pace->probe_interval && fabs(sample->loss - pace->random_loss) <= margin(pace, sample);
    pace->random_loss = agrees ? (pace->random_loss + sample->loss) / 2 : sample->loss;
    if (!agrees)
        pace->probe_interval = MIN_PROBE_INTERVAL;
    else if (!pace->until_probe && pace->probe_interval < MAX_PROBE_INTERVAL)
        pace->probe_interval *= 2;
    pace->until_probe = pace->probe_interval;
}

static void follow_delivery(struct repair_pace *pace, const struct sample *sample)
{
    double delivered = sample->rate * (1 - sample->loss);
    if (sample->loss > pace->random_loss + margin(pace, sample)) {
        pace->delivered = fmax(delivered, pace->delivered / 4); /* it may have been an outage */
        pace->gain = MIN_GAIN;
    } else {
        pace->delivered = fmax(delivered, pace->delivered);
        pace->gain = fmin(2 * pace->gain, MAX_GAIN);
    }
    pace->until_probe -= pace->until_probe > 0;
}

/* A change of pace takes a round trip to show. */
static bool is_ample(const struct repair_pace *pace, uint64_t arrived, uint64_t sent,
                     const struct poll_record *poll, uint64_t round_trip)
{
    if (pace->delivered == 0)
        return sent >= MIN_SENT;
    return poll->time >= pace->poll.time + round_trip &&
           (arrived >= AMPLE_RECEIVED || sent >= AMPLE_SENT);
}

void repair_pace_update(struct repair_pace *pace, const struct poll_record *poll, uint64_t received,
                        uint64_t lost, uint64_t round_trip)
{
    uint64_t arrived = received - pace->received;
    uint64_t sent = arrived + lost - pace->lost;
    if (poll->time <= pace->poll.time || arrived < MIN_RECEIVED)
        return;

    /* The first sample's rate means nothing, and is not used. One that is neither a probe nor at
     * the full rate, while a probe is due, lies across the change of pace. */
    struct sample sample = {poll_rate_since(poll, &pace->poll), (double)sent,
                            1 - (double)arrived / (double)sent};
    if (shows_random_loss(pace, &sample, poll))
        *pace = (struct repair_pace){.random_loss = 1 - fmin(pace->delivered / poll->rate, 1),
                                     .until_probe = RANDOM_LOSS_INTERVAL};
    else if (!is_ample(pace, arrived, sent, poll, round_trip))
        return;
    else if (pace->delivered == 0)
        watch_for_loss(pace, &sample);
    else if (sample.rate * (1 - sample.loss) >= NEARLY_ALL * poll->rate)
        *pace = (struct repair_pace){0};
    else if (sample.rate <= MAX_PROBE_PACE * pace->delivered)
        take_probe(pace, &sample);
    else if (pace->until_probe || sample.rate >= NEARLY_ALL * poll->rate)
        follow_delivery(pace, &sample);
    pace->poll = *poll;
    pace->received = received;
    pace->lost = lost;
}

struct repair_limit repair_pace_limit(const struct repair_pace *pace)
{
    if (pace->delivered == 0)
        return (struct repair_limit){INFINITY, INFINITY, 0};
    double capacity = pace->delivered / (1 - pace->random_loss);
    if (capacity >= NEARLY_ALL * pace->poll.rate)
        capacity = INFINITY;
    double rate = pace->until_probe ? capacity * (1 + pace->gain) : PROBE_PACE * pace->delivered;
    return (struct repair_limit){capacity, fmax(rate, MIN_PACE), pace->random_loss};
}

double repair_pace_port(const struct repair_pace *pace)
{
    return pace->random_loss <= MAX_LOSS_TO_KEEP_UP ? repair_pace_limit(pace).capacity : INFINITY;
}
