#include "proto/send/rate.h"

#include <math.h>
#include <string.h>

#define FIRST_RATE 10e6
#define FAST_ENOUGH 1e9 /* above it, polls at the usual spacing come as often as they can */

#define RESPONSES_TO_EXPIRY 4
#define MIN_EXPIRY SECOND /* a receiver that is overrun misses many polls */

#define DOUBLING_IN_CROWD (250.0 * MILLISECOND)
#define SHARP_FALL 0.85

static void set_rate(struct rate_control *control, double rate)
{
    control->rate = fmin(fmax(rate, control->floor), control->ceiling);
}

void rate_init(struct rate_control *control, uint64_t now)
{
    *control = (struct rate_control){.rate = FIRST_RATE, .last_report = now};
}

void rate_set_bounds(struct rate_control *control, uint64_t floor, uint64_t ceiling)
{
    control->floor = (double)floor;
    control->ceiling = (double)ceiling;
    set_rate(control, control->rate);
}

/* Drops this receiver's limit, and those that have expired by this time. */
static void drop_limits(struct rate_control *control, uint64_t receiver, uint64_t time)
{
    size_t kept = 0;
    for (size_t i = 0; i < control->count; i++)
        if (control->limits[i].receiver != receiver && control->limits[i].expiry >= time)
            control->limits[kept++] = control->limits[i];
    control->count = kept;
}

void rate_report(struct rate_control *control, uint64_t receiver, struct flow_limit allowed,
                 double response, bool in_crowd, uint64_t now)
{
    struct rate_limit *limits = control->limits;
    double doublings = (double)(now - min64(now, control->last_report)) / DOUBLING_IN_CROWD;
    double most = in_crowd ? control->rate * exp2(fmin(doublings, 1)) : INFINITY;
    control->last_report = now;
    drop_limits(control, receiver, now);
    size_t at = 0;
    while (at < control->count && limits[at].allowed.rate <= allowed.rate)
        at++;
    if (at < RATE_LIMITS) {
        control->count = min64(control->count + 1, RATE_LIMITS);
        memmove(&limits[at + 1], &limits[at], (control->count - at - 1) * sizeof *limits);
        uint64_t expiry = now + max64((uint64_t)(RESPONSES_TO_EXPIRY * response),
                                      allowed.cause == LIMIT_NONE ? 0 : MIN_EXPIRY);
        limits[at] = (struct rate_limit){receiver, allowed, expiry};
    }
    double before = control->rate;
    if (!isinf(limits->allowed.rate))
        set_rate(control, fmin(limits->allowed.rate, most));
    enum limit_cause cause = limits->allowed.cause;
    if (control->rate < SHARP_FALL * before && (cause == LIMIT_LOSS || cause == LIMIT_OVERFLOW))
        control->fell_at = now;
}

void rate_forget(struct rate_control *control, uint64_t receiver)
{
    drop_limits(control, receiver, 0);
}

void rate_check_silence(struct rate_control *control, uint64_t now, uint64_t timeout)
{
    if (now < control->last_report + timeout)
        return;
    set_rate(control, fmin(control->rate, fmax(control->rate / 2, FIRST_RATE)));
    control->last_report = now;
    control->count = 0;
}

const struct rate_limit *rate_lowest_limit(const struct rate_control *control)
{
    return control->count ? control->limits : NULL;
}

bool rate_is_climbing(const struct rate_control *control)
{
    return (!control->count || control->limits->allowed.cause == LIMIT_NONE) &&
           control->rate < fmin(control->ceiling, FAST_ENOUGH);
}
