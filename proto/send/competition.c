#include "proto/send/competition.h"

#include <math.h>

#define SEGMENT_BITS (1500.0 * 8)

/* RFC 9438, sections 4.3, 4.6 and 5.1 */
#define BETA 0.7
#define ALPHA (3 * (1 - BETA) / (1 + BETA))
#define C 0.4

#define MAX_GROWTH 0.125 /* in one sample */

/* Acknowledgements keep a TCP flow from running far ahead of its throughput. */
#define MAX_LEAD 1.15

#define LONG_QUEUE 1.5                  /* times the target */
#define DEEP_QUEUE 0.5                  /* times the round trip */
#define SLOW_CYCLE (60.0 * MILLISECOND) /* a round trip at which we can follow what TCP does */

/* BBR, and TCP from our own host, keep a queue without filling it. To compete would starve them,
 * and so would taking a small one for the route's. */
#define SMALL_QUEUE (8.0 * MILLISECOND)
#define FILLED_QUEUE (20.0 * MILLISECOND)

#define TERM (10 * SECOND)

/* It ends early once the queue has been short for this long. */
#define CALM (2.0 * SECOND)
#define CALM_RESPONSES 4

/* A queue of ours shrinks to about half in so many responses once we yield. */
#define RESPONSES_TO_DRAIN 2
#define DRAINING 0.05      /* of the queue, beyond its noise */
#define DRAINED 0.8        /* of its peak, when others give way */
#define PROOF_OF_ROUTE 0.8 /* of the rate */

#define LOSS_MEMORY 4000 /* datagrams */
#define MAX_CLEAN_LOSS 0.005
#define LOSSY 0.02
#define SQUEEZED 0.9 /* of the throughput */
#define FEW_LOSSES 3
#define LEAST_TCP_SHARE 0.08
#define OVERFLOW_RATIO 2.5

/* Our rate as a competitor */

/* After a short pause it goes on where it was, or every look at the queue would cost us ground. */
static void begin(struct competition *competition, double rate, uint64_t now)
{
    if (competition->until)
        return;
    if (!competition->ended_at || now > competition->ended_at + TERM)
        competition->window = 0;
    competition->window = fmax(competition->window, rate * competition->round_trip / SECOND);
    competition->until = now + TERM;
    competition->long_at = now;
    competition->age = competition->peak_queue = competition->most_at_overflow = 0;
}

static void end(struct competition *competition, uint64_t now)
{
    competition->ended_at = now;
    competition->until = competition->long_since = 0;
}

void competition_forget(struct competition *competition)
{
    end(competition, 0);
}

/* CUBIC's growth past its plateau. Without the plateau a newcomer gets its share sooner. */
static void grow(struct competition *competition, const struct delay_sample *sample)
{
    double t = competition->age / SECOND;
    double slope = fmax(3 * C * t * t, ALPHA * SECOND / competition->round_trip);
    double gain = slope * sample->duration / SECOND * SEGMENT_BITS;
    if (competition->window * SECOND / competition->round_trip < MAX_LEAD * sample->throughput)
        competition->window += fmin(gain, MAX_GROWTH * competition->window);
    competition->age += sample->duration;
}

static void fall(struct competition *competition, uint64_t now)
{
    competition->window *= BETA;
    competition->age = competition->peak_queue = 0;
    competition->fell_at = now;
}

/* A window is steady only if it hears of the queue within a round trip, and we may take longer. */
static void follow_round_trip(struct competition *competition, const struct delay_sample *sample,
                              const struct path_estimate *path)
{
    double measured = path->round_trip + sample->queue;
    double weight = fmin(competition->round_trip / (path->response + sample->duration), 1);
    competition->round_trip +=
        (competition->until ? weight : 1) * (measured - competition->round_trip);
}

/* Few datagrams are dropped when a queue overflows, and perhaps none of ours. So we also give way
 * when the queue shows that the others have. */
static void follow_others(struct competition *competition, const struct delay_sample *sample,
                          const struct path_estimate *path, uint64_t now)
{
    double peak = competition->peak_queue;
    if ((double)sample->began < (double)competition->fell_at + path->response)
        return;
    if (peak > LONG_QUEUE * path->target && sample->queue < DRAINED * peak - 2 * path->noise)
        fall(competition, now);
    else if (sample->throughput <= sample->sent)
        competition->peak_queue = fmax(peak, sample->queue);
}

double competition_rate(const struct competition *competition)
{
    if (!competition->until)
        return 0;
    return fmin(competition->window * SECOND / competition->round_trip,
                MAX_LEAD * competition->throughput);
}

/* Signs of others */

static void count_loss(struct loss_count *count, const struct loss_sample *sample)
{
    double kept = exp(-sample->total / LOSS_MEMORY);
    count->lost = kept * count->lost + sample->lost;
    count->total = kept * count->total + sample->total;
}

/* The share of our rate that TCP gets at this loss (RFC 5348, section 3.1). */
static double tcp_share(const struct loss_count *count, const struct path_estimate *path)
{
    double window = path->bandwidth * (path->round_trip + path->target) / SECOND / SEGMENT_BITS;
    return sqrt(1.5 * count->total / count->lost) / window;
}

/* Whether loss comes with a long queue only, and could be what a TCP flow brings about. */
static bool is_loss_with_queue(const struct competition *competition,
                               const struct path_estimate *path)
{
    const struct loss_count *low = &competition->at_short_queue;
    const struct loss_count *high = &competition->at_long_queue;
    struct loss_count all = {low->lost + high->lost, low->total + high->total};
    double loss = (low->lost + 1) / fmax(low->total, 1);
    return loss < MAX_CLEAN_LOSS &&
           high->lost >= OVERFLOW_RATIO * loss * high->total + FEW_LOSSES &&
           tcp_share(&all, path) > LEAST_TCP_SHARE;
}

/* Whether the link's own loss would keep TCP from filling the queue. */
static bool is_lossy(const struct competition *competition, const struct path_estimate *path)
{
    const struct loss_count *count = &competition->at_short_queue;
    if (count->total < 1 / MAX_CLEAN_LOSS)
        count = &competition->at_long_queue;
    return count->lost >= FEW_LOSSES &&
           (tcp_share(count, path) < 1 || count->lost > LOSSY * count->total) &&
           !is_loss_with_queue(competition, path);
}

/* Returns whether the queue has stayed for long, at a rate that was chosen to drain it. */
static bool has_stayed(struct competition *competition, const struct delay_sample *sample,
                       const struct path_estimate *path, uint64_t now)
{
    struct delay_sample *reference = &competition->reference;
    if (sample->queue <= LONG_QUEUE * path->target) {
        competition->long_since = 0;
        competition->bandwidth_before = path->bandwidth;
        return false;
    }
    if (!competition->long_since)
        competition->long_since = now;
    if (sample->queue < reference->queue - path->noise - sample->queue * DRAINING ||
        reference->began < competition->long_since)
        *reference = *sample;
    return (double)(sample->began - reference->began) >= RESPONSES_TO_DRAIN * path->response;
}

static bool is_route(const struct competition *competition, const struct delay_sample *sample,
                     const struct path_estimate *path)
{
    const struct delay_sample *reference = &competition->reference;
    return (sample->queue > SMALL_QUEUE || path->was_climbing) &&
           fabs(sample->queue - reference->queue) <= path->noise &&
           (is_lossy(competition, path) || sample->sent < PROOF_OF_ROUTE * reference->sent);
}

bool competition_take_delay(struct competition *competition, const struct delay_sample *sample,
                            const struct path_estimate *path, uint64_t now)
{
    double calm = (double)(now - competition->long_at);
    if (competition->until &&
        (now >= competition->until || calm > CALM + CALM_RESPONSES * path->response))
        end(competition, now);
    follow_round_trip(competition, sample, path);
    competition->throughput = sample->held_up ? path->bandwidth : sample->throughput;
    if (!competition->until && has_stayed(competition, sample, path, now)) {
        if (is_route(competition, sample, path)) {
            competition_forget(competition);
            return true;
        }
        if (sample->queue > FILLED_QUEUE)
            begin(competition, competition->bandwidth_before, now);
    }
    if (!competition->until || sample->app_limited)
        return false;
    follow_others(competition, sample, path, now);
    grow(competition, sample);
    return false;
}

/* Alone, we would overflow the queue at the same throughput every time. */
static void take_overflow(struct competition *competition, uint64_t now)
{
    if (competition->throughput < SQUEEZED * competition->most_at_overflow) {
        competition->until = now + TERM;
        competition->most_at_overflow = 0;
    }
    competition->most_at_overflow = fmax(competition->most_at_overflow, competition->throughput);
    fall(competition, now);
}

void competition_take_loss(struct competition *competition, const struct loss_sample *sample,
                           double queue, bool is_excess, const struct path_estimate *path,
                           uint64_t now)
{
    bool is_long = queue > path->target;
    competition->is_ours = path->is_pushing || (competition->is_ours && is_long);
    if (is_long)
        competition->long_at = now;
    if (!is_excess)
        count_loss(is_long ? &competition->at_long_queue : &competition->at_short_queue, sample);
    else if (competition->is_ours && !competition->until)
        competition->at_short_queue = competition->at_long_queue = (struct loss_count){0};

    if (sample->lost > 0 && is_long && !competition->is_ours &&
        is_loss_with_queue(competition, path))
        begin(competition, path->bandwidth, now);

    /* A deep queue shows when the others give way, and it is enough to do so with them. */
    bool is_deep = queue > DEEP_QUEUE * path->round_trip && competition->round_trip > SLOW_CYCLE;
    bool is_overflow = sample->lost > 0 && !is_lossy(competition, path) && !is_deep &&
                       competition->long_at > competition->fell_at;
    if (competition->until && (is_overflow || is_excess) && sample->began >= competition->fell_at)
        take_overflow(competition, now);
}
