#include "proto/send/competition.h"

#include <math.h>

#define SEGMENT_BITS (1500.0 * 8)

/* RFC 9438, sections 4.3, 4.6 and 5.1 */
#define BETA 0.7
#define ALPHA (3 * (1 - BETA) / (1 + BETA))
#define C 0.4

/* A full queue drops less of evenly paced datagrams than of TCP's bursts, so we grow more slowly.
 */
#define PACED 0.5

#define MAX_GROWTH 0.125 /* in one sample */

/* Acknowledgements keep a TCP flow from running far ahead of its throughput. */
#define MAX_LEAD 1.15

#define LONG_QUEUE 1.5 /* times the target */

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
#define DRAINING 0.05 /* of the queue, beyond its noise */
#define DRAINED 0.8   /* of its peak, when others give way */

#define PROOF_OF_ROUTE 0.8 /* one rate over the other, with the same delay at both */
#define LEAST_CHANGE 0.25  /* in a queue, as a part of the target */

/* Other flows bring noise with their queue, and a new route seldom does. */
#define QUIET 0.2   /* of the queue */
#define NOISIER 1.5 /* times what it was */

#define LOSS_MEMORY 4000 /* datagrams */
#define MAX_CLEAN_LOSS 0.005
#define LOSSY 0.02
#define SQUEEZED 0.9 /* of what we had */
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
        competition->window = rate * competition->round_trip / SECOND;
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
    double slope = fmax(3 * C * t * t, PACED * ALPHA * SECOND / competition->round_trip);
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

/* What loss shows */

static void count_loss(struct loss_count *count, const struct loss_sample *sample)
{
    double kept = exp(-sample->total / LOSS_MEMORY);
    count->lost = kept * count->lost + sample->lost;
    count->total = kept * count->total + sample->total;
}

static struct loss_count all_loss(const struct competition *competition)
{
    const struct loss_count *low = &competition->at_short_queue;
    const struct loss_count *high = &competition->at_long_queue;
    return (struct loss_count){low->lost + high->lost, low->total + high->total};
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
    struct loss_count all = all_loss(competition);
    double loss = (low->lost + 1) / fmax(low->total, 1);
    return loss < MAX_CLEAN_LOSS &&
           high->lost >= OVERFLOW_RATIO * loss * high->total + FEW_LOSSES &&
           tcp_share(&all, path) > LEAST_TCP_SHARE;
}

/* Whether the link's own loss would keep TCP from filling the queue. */
static bool is_lossy(const struct competition *competition, const struct path_estimate *path)
{
    const struct loss_count *count = &competition->at_short_queue;
    return count->lost >= FEW_LOSSES &&
           (tcp_share(count, path) < 1 || count->lost > LOSSY * count->total) &&
           !is_loss_with_queue(competition, path);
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

    /* Polls may miss the peak of a queue, so on a clean link any loss after a long one counts. */
    bool is_clean = competition->at_short_queue.lost < FEW_LOSSES;
    bool is_overflow = sample->lost > 0 && !is_lossy(competition, path) &&
                       competition->long_at > competition->fell_at && (is_long || is_clean);
    if (competition->until && (is_overflow || is_excess) && sample->began >= competition->fell_at)
        take_overflow(competition, now);
}

/* What the delay shows */

/* Returns whether the queue is long. */
static bool watch_queue(struct competition *competition, const struct delay_sample *sample,
                        const struct path_estimate *path, uint64_t now)
{
    double tolerance = fmax(path->noise, LEAST_CHANGE * path->target);
    if (sample->queue <= path->target + tolerance / 2) {
        competition->long_since = 0;
        if (!competition->until) {
            competition->bandwidth_before = path->bandwidth;
            competition->noise_before = path->noise;
        }
        return false;
    }
    if (!competition->long_since)
        competition->long_since = now;

    struct delay_sample *drained = &competition->drained;
    if (drained->began < competition->long_since ||
        sample->queue * (1 + DRAINING) + path->noise < drained->queue)
        *drained = *sample;
    struct delay_sample *moved = &competition->moved;
    if (moved->began < competition->long_since || fabs(sample->queue - moved->queue) > tolerance)
        *moved = *sample;
    return true;
}

static bool is_long_after(const struct delay_sample *sample, const struct delay_sample *earlier,
                          const struct path_estimate *path)
{
    return (double)(sample->began - earlier->began) >= RESPONSES_TO_DRAIN * path->response;
}

/* The delay of a route is steady, and the same at any rate. */
static enum delay_verdict judge_delay(const struct competition *competition,
                                      const struct delay_sample *sample,
                                      const struct path_estimate *path)
{
    bool is_small = sample->queue <= SMALL_QUEUE && !path->was_climbing;
    bool is_noisier =
        path->noise > fmax(QUIET * sample->queue, NOISIER * competition->noise_before);
    if (!is_long_after(sample, &competition->moved, path) || (is_small && is_noisier))
        return DELAY_QUEUE;
    double rate = competition->moved.sent;
    bool is_proven = fmin(sample->sent, rate) < PROOF_OF_ROUTE * fmax(sample->sent, rate);
    return is_proven ? DELAY_ROUTE : DELAY_IN_DOUBT;
}

/* We have yielded, and the queue has not drained. */
static bool is_kept_full(const struct competition *competition, const struct delay_sample *sample,
                         const struct path_estimate *path)
{
    return sample->queue > FILLED_QUEUE &&
           sample->sent <= SQUEEZED * competition->bandwidth_before &&
           is_long_after(sample, &competition->drained, path);
}

/* The queue was never short, if it was there when we came. */
static void recount_loss(struct competition *competition)
{
    competition->at_long_queue = all_loss(competition);
    competition->at_short_queue = (struct loss_count){0};
}

static bool is_over(const struct competition *competition, const struct delay_sample *sample,
                    const struct path_estimate *path, uint64_t now)
{
    return now >= competition->until ||
           (double)(now - competition->long_at) > CALM + CALM_RESPONSES * path->response ||
           (sample->queue <= path->target && is_lossy(competition, path));
}

enum delay_verdict competition_take_delay(struct competition *competition,
                                          const struct delay_sample *sample,
                                          const struct path_estimate *path, uint64_t now)
{
    if (competition->until && is_over(competition, sample, path, now))
        end(competition, now);
    follow_round_trip(competition, sample, path);
    competition->throughput = sample->held_up ? path->bandwidth : sample->throughput;
    if (sample->base_fell > path->target + path->noise)
        recount_loss(competition);

    bool is_long = watch_queue(competition, sample, path, now);
    enum delay_verdict verdict = is_long ? judge_delay(competition, sample, path) : DELAY_QUEUE;
    if (verdict == DELAY_ROUTE)
        competition_forget(competition);
    else if (is_long && is_kept_full(competition, sample, path))
        begin(competition, competition->bandwidth_before, now);
    if (!competition->until)
        return verdict;
    if (!sample->app_limited) {
        follow_others(competition, sample, path, now);
        grow(competition, sample);
    }
    return DELAY_QUEUE;
}
