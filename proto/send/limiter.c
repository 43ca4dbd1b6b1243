#include "proto/send/limiter.h"

#define NEARLY_AS_LOW 1.4
#define TIME_TO_NAME (SECOND / 2)
#define MEMORY (3 * SECOND)
#define LOG_INTERVAL (60 * SECOND)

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
        limiter->named = *candidate;
        limiter->equals = holding - 1;
        limiter->seen_at = now;
    }
}

bool limiter_follow(struct limiter *limiter, const struct rate_control *control, uint64_t now)
{
    name_candidate(limiter, control, now);
    if (now > limiter->seen_at + MEMORY)
        limiter->named = (struct rate_limit){0};

    bool is_news = limiter->named.receiver != limiter->logged.receiver ||
                   limiter->named.allowed.cause != limiter->logged.allowed.cause;
    if (!is_news || limiter->seen_at != now ||
        (limiter->logged_at && now < limiter->logged_at + LOG_INTERVAL))
        return false;
    limiter->logged = limiter->named;
    limiter->logged_at = now;
    return true;
}
