#include "proto/send/limiter.h"

#include <math.h>
#include <string.h>

#define NEARLY_AS_LOW 1.4
#define TIME_TO_NAME (SECOND / 2)
#define MEMORY (3 * SECOND)

/* The first cause and rate that show are often not those that stay. */
#define TIME_TO_SETTLE (SECOND / 2)
#define MAX_TIME_TO_SETTLE (4 * SECOND)
#define OTHER_RATE 2
#define FIRST_LOG_INTERVAL (5 * SECOND)
#define MAX_LOG_INTERVAL (60 * SECOND)

static bool is_same(const struct limiter_name *a, const struct limiter_name *b)
{
    return a->receiver == b->receiver && a->why && b->why && !strcmp(a->why, b->why);
}

static bool is_holding(const struct rate_control *control, const struct rate_limit *limit,
                       uint64_t now)
{
    double rate = limit->allowed.rate;
    return limit->allowed.cause != LIMIT_NONE && now <= limit->expiry && rate < control->ceiling &&
           rate <= NEARLY_AS_LOW * rate_lowest_limit(control)->allowed.rate;
}

static void name_candidate(struct limiter *limiter, const struct rate_control *control,
                           uint64_t now)
{
    const struct rate_limit *candidate = NULL;
    size_t holding = 0;
    for (size_t i = 0; i < control->count; i++) {
        const struct rate_limit *limit = &control->limits[i];
        if (!is_holding(control, limit, now))
            continue;
        holding++;
        if (limit->receiver == limiter->candidate)
            candidate = limit;
    }
    if (!candidate) {
        limiter->candidate = control->count ? rate_lowest_limit(control)->receiver : 0;
        limiter->candidate_since = now;
    } else if (now >= limiter->candidate_since + TIME_TO_NAME) {
        struct limiter_name named = {candidate->receiver,
                                     limit_cause_text(candidate->allowed.cause), control->rate,
                                     holding - 1};
        if (!is_same(&named, &limiter->named))
            limiter->changed_at = now;
        limiter->named = named;
        limiter->seen_at = now;
    }
}

static bool is_news(const struct limiter *limiter, uint64_t now)
{
    const struct limiter_name *named = &limiter->named;
    const struct limiter_name *logged = &limiter->logged;
    bool has_settled = now >= limiter->changed_at + TIME_TO_SETTLE ||
                       now >= limiter->candidate_since + MAX_TIME_TO_SETTLE;
    return limiter->seen_at == now && has_settled &&
           (!is_same(named, logged) ||
            fmax(named->rate, logged->rate) > OTHER_RATE * fmin(named->rate, logged->rate));
}

bool limiter_follow(struct limiter *limiter, const struct rate_control *control, uint64_t now)
{
    name_candidate(limiter, control, now);
    if (now > limiter->seen_at + MEMORY)
        limiter->named = (struct limiter_name){0};
    if (!is_news(limiter, now) || now < limiter->logged_at + limiter->log_interval)
        return false;
    limiter->log_interval =
        clamp64(2 * limiter->log_interval, FIRST_LOG_INTERVAL, MAX_LOG_INTERVAL);
    limiter->logged = limiter->named;
    limiter->logged_at = now;
    return true;
}
