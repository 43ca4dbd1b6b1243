#include "proto/send/loss_limit.h"

#include <math.h>

#define DECREASE 0.1
#define MAX_DECREASE 0.875
#define RESPONSES_TO_CEILING 40
#define MAX_TIME_TO_CEILING (6.0 * SECOND)
#define MAX_EXPONENT 20

/* A sharp fall may come from a passing fault, so its ceiling lasts only as it is met again. */
#define LEAST_TRUST 0.125
#define SHARP_FALL 0.8

/* The usual loss is that of so many datagrams, or of this time if it has more. */
#define MEMORY_DATAGRAMS 4000
#define MEMORY_TIME (5.0 * SECOND)
#define DATAGRAM_BITS (1500 * 8)
#define FEW_DATAGRAMS 100
#define AMPLE_DATAGRAMS 500
#define MEMORY_LOSSES 200 /* for the dispersion */
#define FEW_LOSSES 4

/* The test is Page's CUSUM. Chance passes its threshold once in about e^SURPRISE runs. */
#define MARGIN 0.005
#define MARGIN_PER_DEVIATION 0.07
#define SURPRISE 12
#define MIN_THRESHOLD 3

#define MOST_UNPROVEN 0.035 /* loss that is taken for the link's own without a fall */
/* A crowd cannot slow down to test each of its members, so there more is taken on trust. */
#define MOST_IN_CROWD 0.22
#define MARGIN_IN_CROWD 0.03

#define MAX_RANDOM_LOSS 0.6

enum {
    FALLS_TO_DOUBT = 2
};

static void add_sample(struct loss_sample *sum, const struct loss_sample *sample)
{
    sum->lost += sample->lost;
    sum->total += sample->total;
    sum->rate += (sample->rate - sum->rate) * sample->total / sum->total;
}

static double share_lost(const struct loss_sample *sample)
{
    return sample->lost / fmax(sample->total, 1);
}

static double delivered(const struct loss_sample *sample)
{
    return sample->rate * (1 - fmin(share_lost(sample), MAX_DECREASE));
}

/* The usual loss */

/* The index of dispersion: 1 for independent losses, and about twice the length of a burst. */
static double dispersion(const struct loss_limit *limit)
{
    return fmax((limit->scatter + 2 * FEW_LOSSES) / (limit->scattered + FEW_LOSSES), 1);
}

/* By how unevenly two samples in a row share their losses, whatever the rate of loss is. */
static void measure_dispersion(struct loss_limit *limit, const struct loss_sample *sample)
{
    const struct loss_sample *previous = &limit->previous;
    double lost = previous->lost + sample->lost;
    double imbalance = previous->lost * sample->total - sample->lost * previous->total;
    if (previous->total > 0 && lost > 0) {
        double index = imbalance * imbalance / (previous->total * sample->total) / lost;
        double weight = fmin(lost, 4 * dispersion(limit)); /* an overflow must not swamp it */
        double kept = exp(-weight / dispersion(limit) / MEMORY_LOSSES);
        limit->scatter = kept * limit->scatter + weight * fmin(index, 8 * dispersion(limit));
        limit->scattered = kept * limit->scattered + weight;
    }
    limit->previous = *sample;
}

/* Two standard deviations above what was seen, so that few datagrams prove little. */
static double upper_bound(const struct loss_limit *limit)
{
    double index = dispersion(limit);
    double lost = limit->usual.lost + 2 * sqrt(index * (limit->usual.lost + index)) + index;
    return fmin(lost / fmax(limit->usual.total, FEW_DATAGRAMS), MAX_RANDOM_LOSS);
}

static double margin(const struct loss_limit *limit)
{
    return MARGIN + MARGIN_PER_DEVIATION * sqrt(limit->most_usual);
}

static void learn(struct loss_limit *limit, const struct loss_sample *sample, uint64_t now)
{
    struct loss_sample *usual = &limit->usual;
    bool is_known = usual->total >
                    fmin(MEMORY_DATAGRAMS, sample->rate * MEMORY_TIME / SECOND / DATAGRAM_BITS) / 2;
    double age = fmin(sample->total / dispersion(limit) / MEMORY_DATAGRAMS,
                      (double)(now - usual->began) / MEMORY_TIME);
    *usual = (struct loss_sample){exp(-age) * usual->lost + sample->lost,
                                  exp(-age) * usual->total + sample->total, sample->rate, now};

    /* It may rise only at a rate that has got through before, or loss that we cause by degrees
     * would pass for the link's own. */
    double most = is_known ? limit->most_usual : fmax(limit->most_usual, MOST_UNPROVEN);
    limit->most_usual = fmin(upper_bound(limit), sample->rate <= limit->best_delivered ? 1 : most);
    if (sample->total >= FEW_DATAGRAMS / 2.0)
        limit->best_delivered =
            fmax(limit->best_delivered, sample->rate * (1 - limit->most_usual - margin(limit)));
}

static double threshold(const struct loss_limit *limit)
{
    double independent = SURPRISE / (2 * log1p(margin(limit) / limit->most_usual));
    return dispersion(limit) * fmax(independent, MIN_THRESHOLD);
}

double loss_limit_usual(const struct loss_limit *limit)
{
    return fmin(share_lost(&limit->usual), limit->most_usual);
}

/* The ceiling */

double loss_limit_ceiling(const struct loss_limit *limit)
{
    double delivered = limit->ceiling.delivered;
    return delivered > 0 ? delivered / (1 - loss_limit_usual(limit)) : INFINITY;
}

static bool is_below(double rate, double ceiling)
{
    return rate < (1 - DECREASE / 4) * ceiling;
}

static bool is_below_row(const struct loss_limit *limit, double rate)
{
    return limit->ceiling.delivered > 0 &&
           is_below(rate, fmax(limit->first_ceiling, loss_limit_ceiling(limit)));
}

/* Had the loss been ours, what got through before would get through again. */
static bool was_in_vain(const struct loss_limit *limit)
{
    return is_below(limit->run.rate, limit->ceiling.rate) &&
           delivered(&limit->run) < (1 - DECREASE / 2) * limit->ceiling.delivered;
}

static void accept_loss(struct loss_limit *limit)
{
    limit->usual = limit->below;
    limit->most_usual = upper_bound(limit);
    limit->ceiling = (struct loss_ceiling){0};
    limit->is_tested = true;
}

/* The first ceiling may be set by no more than a wrong guess at the usual loss. */
static void test_first_ceiling(struct loss_limit *limit)
{
    if (limit->is_tested || !limit->ceiling.delivered || limit->below.total < AMPLE_DATAGRAMS)
        return;
    limit->is_tested = true;
    if (limit->ceiling.loss < MOST_IN_CROWD && share_lost(&limit->below) > limit->ceiling.loss / 2)
        accept_loss(limit);
}

static double trust_in(const struct loss_ceiling *ceiling)
{
    return ceiling->delivered < SHARP_FALL * ceiling->before ? LEAST_TRUST : ceiling->trust;
}

static void set_ceiling(struct loss_limit *limit, uint64_t now)
{
    const struct loss_sample *run = &limit->run;
    double trust = limit->ceiling.delivered > 0 ? trust_in(&limit->ceiling) : 1;
    double before = fmax(limit->best_delivered, limit->ceiling.delivered);
    bool is_met_again = !is_below(run->rate, loss_limit_ceiling(limit));
    limit->ceiling_before = limit->ceiling;
    limit->ceiling = (struct loss_ceiling){
        .delivered = delivered(run),
        .rate = run->rate,
        .loss = share_lost(run),
        .before = limit->usual.total < AMPLE_DATAGRAMS ? 0 : before,
        .trust = fmin(is_met_again ? 2 * trust : trust, 1),
        .since = now,
    };
    limit->aftermath = limit->since_fall = (struct loss_sample){0};

    /* What gets through in a gross overflow is known only roughly. */
    limit->best_delivered = share_lost(run) < MOST_IN_CROWD ? limit->ceiling.delivered : 0;
}

/* The loss has gone on since the last fall, and below the first. */
static bool is_in_row(const struct loss_limit *limit)
{
    double loss = fmin(limit->ceiling.loss, share_lost(&limit->run));
    return share_lost(&limit->since_fall) > loss / 2 && is_below_row(limit, limit->run.rate);
}

/* Returns false if it doubts that the loss is ours, and so does not fall. */
static bool fall(struct loss_limit *limit, uint64_t now)
{
    bool is_first = !is_in_row(limit);
    limit->vain_falls = is_first ? 0 : limit->vain_falls + was_in_vain(limit);
    if (limit->vain_falls >= FALLS_TO_DOUBT && share_lost(&limit->below) <= MAX_RANDOM_LOSS) {
        if (limit->below.total >= 2 * FEW_DATAGRAMS)
            accept_loss(limit);
        return false;
    }
    if (!limit->is_tested && limit->most_usual > MOST_UNPROVEN &&
        share_lost(&limit->run) > MOST_IN_CROWD) {
        limit->usual = (struct loss_sample){0};
        limit->most_usual = MOST_UNPROVEN;
    }
    set_ceiling(limit, now);
    if (is_first) {
        limit->first_ceiling = loss_limit_ceiling(limit);
        limit->below = (struct loss_sample){0};
    }
    return true;
}

/* What was under way when the rate fell shows better what gets through, or that all does. */
static void take_aftermath(struct loss_limit *limit, const struct loss_sample *sample)
{
    struct loss_sample *aftermath = &limit->aftermath;
    add_sample(aftermath, sample);
    if (aftermath->total < FEW_DATAGRAMS / 2.0)
        return;
    limit->ceiling.delivered = delivered(aftermath);
    limit->ceiling.loss = share_lost(aftermath);
    double shortfall = aftermath->total * (limit->most_usual + margin(limit)) - aftermath->lost;
    if (shortfall > threshold(limit) / 4)
        limit->ceiling = limit->ceiling_before;
}

enum loss_verdict loss_limit_add(struct loss_limit *limit, const struct loss_sample *sample,
                                 uint64_t now)
{
    if (!limit->most_usual)
        limit->most_usual = MOST_UNPROVEN;
    double most = threshold(limit);
    measure_dispersion(limit, sample);
    if (sample->began < limit->ceiling.since) {
        take_aftermath(limit, sample);
        return LOSS_AFTERMATH;
    }
    add_sample(&limit->run, sample);
    add_sample(&limit->since_fall, sample);
    if (is_below_row(limit, sample->rate))
        add_sample(&limit->below, sample);
    limit->excess += sample->lost - sample->total * (limit->most_usual + margin(limit));
    if (limit->excess > 0 && limit->excess < most)
        return LOSS_USUAL;

    bool has_fallen = limit->excess > 0 && fall(limit, now);
    if (limit->excess <= 0) {
        learn(limit, &limit->run, now);
        test_first_ceiling(limit);
    }
    limit->run = (struct loss_sample){0};
    limit->excess = 0;
    return has_fallen ? LOSS_EXCESS : LOSS_USUAL;
}

bool loss_limit_tolerate(struct loss_limit *limit, const struct loss_sample *sample, uint64_t now)
{
    bool is_first = limit->usual.total < AMPLE_DATAGRAMS && !limit->ceiling.delivered;
    double most = is_first ? MOST_IN_CROWD : limit->most_usual + MARGIN_IN_CROWD;
    if (sample->lost > sample->total * most + 3 * sqrt(sample->total * most))
        return false;
    learn(limit, sample, now);
    if (is_first)
        limit->most_usual = upper_bound(limit);
    return true;
}

double loss_limit_rate(const struct loss_limit *limit, double response, uint64_t now)
{
    if (!limit->ceiling.delivered)
        return INFINITY;
    double time_to_ceiling =
        trust_in(&limit->ceiling) * fmin(RESPONSES_TO_CEILING * response, MAX_TIME_TO_CEILING);
    double past = (double)(now - min64(now, limit->ceiling.since)) / time_to_ceiling - 1;
    return loss_limit_ceiling(limit) * exp(fmin(DECREASE * past * past * past, MAX_EXPONENT));
}
