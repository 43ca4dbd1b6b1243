#include "tests/simulation/link.h"

#include "tests/simulation/must.h"

struct change {
    uint64_t at;
    struct link_settings settings;
};

void link_clear(struct link *link)
{
    deque_clear(&link->changes, free);
}

void link_change(struct link *link, uint64_t at, struct link_settings settings)
{
    const struct change *last = deque_at(&link->changes, link->changes.count - 1);
    insist(!last || last->at <= at);
    struct change *change = must(malloc(sizeof *change));
    *change = (struct change){at, settings};
    insist(deque_push(&link->changes, change));
}

static void apply_changes(struct link *link, uint64_t now)
{
    for (const struct change *next; (next = deque_at(&link->changes, 0)) && next->at <= now;) {
        link->settings = next->settings;
        free(deque_remove(&link->changes, 0));
    }
}

/* Returns when the packet has left the queue, or NEVER if it does not fit. A bucket is the right
 * to have begun sending in the past. */
static uint64_t pass_queue(struct link *link, uint64_t now, size_t size)
{
    const struct link_settings *settings = &link->settings;
    if (!settings->rate)
        return now;
    double byte_time = 8.0 * SECOND / (double)settings->rate;
    double start = (double)now - (double)settings->bucket * byte_time;
    if (link->used && link->busy_until > start)
        start = link->busy_until;
    double end = start + (double)(size + settings->overhead) * byte_time;
    if (end > (double)now + (double)settings->queue * byte_time)
        return NEVER;
    link->busy_until = end;
    link->used = true;
    return end > (double)now ? (uint64_t)end : now;
}

static bool is_in_outage(const struct link_settings *settings, uint64_t when)
{
    if (!settings->outage || when < settings->outage_at)
        return false;
    uint64_t since = when - settings->outage_at;
    return (settings->outage_every ? since % settings->outage_every : since) < settings->outage;
}

static bool is_lost(struct link *link)
{
    const struct link_settings *settings = &link->settings;
    if (settings->burst < 1 || settings->loss >= 1)
        return happens(&link->random, settings->loss);
    double recover = 1 / settings->burst;
    double fail = recover * settings->loss / (1 - settings->loss);
    link->losing ^= happens(&link->random, link->losing ? recover : fail);
    return link->losing;
}

static uint64_t arrival_of(struct link *link, uint64_t departure)
{
    const struct link_settings *settings = &link->settings;
    uint64_t arrival = departure + settings->delay;
    if (settings->jitter && !happens(&link->random, settings->punctual))
        arrival += random_next(&link->random) % settings->jitter;
    return link->last_arrival = settings->ordered ? max64(arrival, link->last_arrival) : arrival;
}

uint64_t link_carry(struct link *link, uint64_t now, size_t size)
{
    apply_changes(link, now);
    link->tally.packets++;
    uint64_t departure = pass_queue(link, now, size);
    if (departure == NEVER) {
        link->tally.overflowed++;
        return NEVER;
    }
    link->tally.bytes += size;
    if (is_in_outage(&link->settings, departure)) {
        link->tally.lost_in_outages++;
        return NEVER;
    }
    if (is_lost(link)) {
        link->tally.lost++;
        return NEVER;
    }
    return arrival_of(link, departure);
}

bool link_is_ideal(const struct link *link)
{
    const struct link_settings *settings = &link->settings;
    return !link->changes.count && !settings->rate && !settings->outage && settings->loss == 0 &&
           !settings->delay && !settings->jitter;
}

uint64_t link_backlog(const struct link *link, uint64_t now)
{
    return link->busy_until > (double)now ? (uint64_t)link->busy_until - now : 0;
}
